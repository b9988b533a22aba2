package filestore

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"

	"broadside/certs"
)

// hasTreeFile reports whether a blob's nodes are stored. A single node is made
// again from the data when it is needed, which spares each small file a second
// inode and a second sync.
func hasTreeFile(l *certs.Layout) bool { return l.Nodes() > 1 }

// A packedFile presents a file and its tree as a blob's packed form.
type packedFile struct {
	nodes    io.ReaderAt
	nodeSize int64
	data     *os.File
	tree     *os.File // nil if the nodes are in memory
}

func (d *disk) openPacked(path string, body bodyID, blob certs.Blob) (_ *packedFile, err error) {
	layout := certs.NewLayout(blob.Size)
	p := &packedFile{nodeSize: layout.Offset(layout.Nodes())}
	if p.data, err = d.root.Open(path); err != nil {
		return nil, err
	}
	switch {
	case hasTreeFile(&layout):
		p.tree, err = d.root.Open(treePath(body))
		p.nodes = p.tree
	case layout.Nodes() == 1:
		node := make(nodeBuffer, p.nodeSize)
		_, err = certs.BuildTree(node, bufio.NewReaderSize(p.data, 32<<10), blob.Size, blob.Salt)
		p.nodes = bytes.NewReader(node)
	}
	if errors.Is(err, io.ErrUnexpectedEOF) {
		err = fmt.Errorf("cut short: %w", certs.ErrAltered)
	}
	if err != nil {
		p.close()
		return nil, err
	}
	return p, nil
}

func (p *packedFile) ReadAt(b []byte, off int64) (n int, err error) {
	if off < p.nodeSize {
		if n, err = p.nodes.ReadAt(b[:min(int64(len(b)), p.nodeSize-off)], off); err != nil || n == len(b) {
			return n, err
		}
	}
	m, err := p.data.ReadAt(b[n:], off+int64(n)-p.nodeSize)
	return n + m, err
}

// close ignores errors, which lose nothing on a file that was only read.
func (p *packedFile) close() {
	_ = p.data.Close()
	if p.tree != nil {
		_ = p.tree.Close()
	}
}

type nodeBuffer []byte

func (b nodeBuffer) WriteAt(p []byte, off int64) (int, error) { return copy(b[off:], p), nil }
