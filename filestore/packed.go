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

// hasTreeFile reports whether a blob's tree nodes are stored in a file. A tree of only one
// node is computed from the data when it is needed. That saves each small file a second
// inode and a second sync.
func hasTreeFile(l *certs.Layout) bool { return l.Nodes() > 1 }

// readSmall reads blocks of a blob that has no tree file. It reads all the data and
// computes the tree node from it, so one pass of hashing verifies both.
func (d *disk) readSmall(path string, blob certs.Blob, buf []byte, first, end uint32) ([]byte, error) {
	layout := certs.NewLayout(blob.Size)
	if first > end || end > layout.Blocks() {
		return nil, fmt.Errorf("no blocks %d to %d in a blob of %d", first, end, layout.Blocks())
	}
	nodeSize, size := layout.Offset(layout.Nodes()), int(layout.Offset(layout.Blocks()))
	buf = slices.Grow(buf[:0], size)[:size]
	f, err := d.openNoAtime(path, os.O_RDONLY)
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

// openNoAtime opens a file so that reads do not update its access time, if that is
// permitted: only the file's owner may ask for it. It does not block if the file has been
// replaced by a named pipe.
func (d *disk) openNoAtime(name string, flag int) (*os.File, error) {
	f, err := osfile.OpenIn(d.root, name, flag|syscall.O_NONBLOCK|noAccessTime, 0)
	if errors.Is(err, syscall.EPERM) {
		return osfile.OpenIn(d.root, name, flag|syscall.O_NONBLOCK, 0)
	}
	return f, err
}

// A packedFile joins a tree file and a data file into a blob's packed form, which is the
// tree nodes followed by the data.
type packedFile struct {
	tree interface {
		io.ReaderAt
		io.WriterAt
		io.Closer
	}
	data     *os.File
	nodeSize int64
}

func (d *disk) openPacked(path string, id storageID, layout *certs.Layout, flag int) (_ *packedFile, err error) {
	p := &packedFile{nodeSize: layout.Offset(layout.Nodes())}
	if p.data, err = d.openNoAtime(path, flag); err != nil {
		return nil, err
	}
	if p.tree, err = d.openNoAtime(treePath(id), flag); err != nil {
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

// A nodeBuffer holds tree nodes in memory, for a blob that has no tree file.
type nodeBuffer []byte

func (nodeBuffer) Close() error { return nil }

func (b nodeBuffer) WriteAt(p []byte, off int64) (int, error) { return copy(b[off:], p), nil }

func (b nodeBuffer) ReadAt(p []byte, off int64) (int, error) {
	if off+int64(len(p)) > int64(len(b)) {
		return 0, io.EOF
	}
	return copy(p, b[off:]), nil
}
