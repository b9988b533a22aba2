package filestore

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"syscall"

	"broadside/certs"
	"broadside/internal/base/osfile"
)

// hasTreeFile reports whether a blob's nodes are stored. A single node is made
// again from the data when it is needed, which spares each small file a second
// inode and a second sync.
func hasTreeFile(l *certs.Layout) bool { return l.Nodes() > 1 }

// readSmall reads a blob that has no tree file, and makes its node from the
// data, which checks both with one pass of hashing.
func (d *disk) readSmall(path string, blob certs.Blob, buf []byte, first, end uint32) ([]byte, error) {
	layout := certs.NewLayout(blob.Size)
	if first > end || end > layout.Blocks() {
		return nil, fmt.Errorf("no blocks %d to %d in a blob of %d", first, end, layout.Blocks())
	}
	nodeSize, size := layout.Offset(layout.Nodes()), int(layout.Offset(layout.Blocks()))
	buf = slices.Grow(buf[:0], size)[:size]
	f, err := d.openQuietly(path, os.O_RDONLY)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	_, err = f.ReadAt(buf[nodeSize:], 0)
	if errors.Is(err, io.EOF) {
		return nil, fmt.Errorf("cut short: %w", certs.ErrAltered)
	} else if err != nil {
		return nil, err
	}
	root, err := certs.BuildTree(nodeBuffer(buf), bytes.NewReader(buf[nodeSize:]), blob.Size, blob.Salt)
	if err == nil && root != blob.Root {
		err = certs.ErrAltered
	}
	if err != nil {
		return nil, err
	}
	return buf[:copy(buf, buf[layout.Offset(first):layout.Offset(end)])], nil
}

// openQuietly leaves the access time alone, which only the file's owner may. It does
// not hang on a pipe that has been given the file's name.
func (d *disk) openQuietly(name string, flag int) (*os.File, error) {
	f, err := osfile.OpenIn(d.root, name, flag|syscall.O_NONBLOCK|noAccessTime, 0)
	if errors.Is(err, syscall.EPERM) {
		return osfile.OpenIn(d.root, name, flag|syscall.O_NONBLOCK, 0)
	}
	return f, err
}

// A packedFile presents a file and its tree file as a blob's packed form.
type packedFile struct {
	tree interface {
		io.ReaderAt
		io.WriterAt
		io.Closer
	}
	data     *os.File
	nodeSize int64
}

func (d *disk) openPacked(path string, body bodyID, layout *certs.Layout, flag int) (_ *packedFile, err error) {
	p := &packedFile{nodeSize: layout.Offset(layout.Nodes())}
	if p.data, err = d.openQuietly(path, flag); err != nil {
		return nil, err
	}
	if p.tree, err = d.openQuietly(treePath(body), flag); err != nil {
		return nil, errors.Join(err, p.data.Close())
	}
	return p, nil
}

func (p *packedFile) ReadAt(b []byte, off int64) (n int, err error) {
	if off < p.nodeSize {
		n, err = p.tree.ReadAt(b[:min(int64(len(b)), p.nodeSize-off)], off)
		if err != nil || n == len(b) {
			return n, err
		}
	}
	m, err := p.data.ReadAt(b[n:], off+int64(n)-p.nodeSize)
	return n + m, err
}

func (p *packedFile) Close() error { return errors.Join(p.data.Close(), p.tree.Close()) }

// A nodeBuffer stands in for a tree file.
type nodeBuffer []byte

func (nodeBuffer) Close() error { return nil }

func (b nodeBuffer) WriteAt(p []byte, off int64) (int, error) { return copy(b[off:], p), nil }

func (b nodeBuffer) ReadAt(p []byte, off int64) (int, error) {
	if off+int64(len(p)) > int64(len(b)) {
		return 0, io.EOF
	}
	return copy(p, b[off:]), nil
}
