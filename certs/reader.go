package certs

import (
	"errors"
	"fmt"
	"io"
)

// A Reader reads and verifies blocks from a packed blob that may have been damaged or
// altered. It caches one node for each level of the tree.
type Reader struct {
	tree   Tree
	packed io.ReaderAt
	path   [maxLevels]struct {
		n    uint32
		node []byte // the verified content of node n, or empty
	}
}

// NewReader returns a Reader of blob's packed form.
func NewReader(blob Blob, packed io.ReaderAt) *Reader {
	return &Reader{tree: blob.Tree(), packed: packed}
}

// ReadBlocks returns the blocks from first up to but not including end. They are
// concatenated in buf if it is large enough. If a block is missing or wrong, the error is
// ErrAltered.
func (r *Reader) ReadBlocks(buf []byte, first, end uint32) ([]byte, error) {
	if first > end || end > r.tree.Blocks() {
		return nil, fmt.Errorf("no blocks %d to %d in a blob of %d", first, end, r.tree.Blocks())
	}
	size := int(r.tree.Offset(end) - r.tree.Offset(first))
	if cap(buf) < size {
		buf = make([]byte, size)
	}
	buf = buf[:size]
	got, err := r.packed.ReadAt(buf, r.tree.Offset(first))
	if got < size {
		if errors.Is(err, io.EOF) {
			err = fmt.Errorf("cut short: %w", ErrAltered)
		}
		return nil, err
	}
	for n, rest := first, buf; n < end; n++ {
		block := rest[:r.tree.Len(n)]
		parent, err := r.parent(n)
		if err != nil {
			return nil, err
		}
		if !r.tree.Verify(n, block, parent) {
			return nil, fmt.Errorf("block %d: %w", n, ErrAltered)
		}
		rest = rest[len(block):]
	}
	return buf, nil
}

// parent returns the verified node that holds the hash of a block, or nil for block 0.
func (r *Reader) parent(child uint32) ([]byte, error) {
	if child == 0 {
		return nil, nil
	}
	n := r.tree.Parent(child)
	cached := &r.path[r.tree.level(n)]
	if len(cached.node) > 0 && cached.n == n {
		return cached.node, nil
	}
	var err error
	cached.n = n
	cached.node, err = r.ReadBlocks(cached.node, n, n+1)
	return cached.node, err
}
