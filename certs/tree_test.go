package certs

import (
	"bytes"
	"errors"
	"io"
	"testing"

	"broadside/internal/test/must"
)

func readWhole(blob Blob, packed []byte) ([]byte, error) {
	layout := NewLayout(blob.Size)
	return NewReader(blob, bytes.NewReader(packed)).ReadBlocks(nil, 0, layout.Blocks())
}

func TestTreeAtBoundaries(t *testing.T) {
	for _, edge := range []int{1, BlockSize, BlockSize * fanout, BlockSize * fanout * fanout} {
		for size := edge - 1; size <= edge+1; size++ {
			blob, packed := packBlob(size)
			if got, err := readWhole(blob, packed); err != nil || !bytes.Equal(got, packed) {
				t.Errorf("size %d: not read back: %v", size, err)
			}
		}
	}
}

func TestEveryAlteredByteOfABlobIsRefused(t *testing.T) {
	for _, size := range []int{1, BlockSize, 2*BlockSize + 1} {
		blob, packed := packBlob(size)
		eachAlteration(packed, func(at int, altered []byte) {
			if _, err := readWhole(blob, altered); !errors.Is(err, ErrAltered) {
				t.Fatalf("size %d, byte %d: got %v", size, at, err)
			}
		})
		_, err := readWhole(blob, packed[:len(packed)-1])
		wantErr(t, "cut short", err, ErrAltered)
	}
}

func TestReaderChecksTheNodesAboveABlock(t *testing.T) {
	blob, packed := packBlob(BlockSize*fanout + 1)
	l := NewLayout(blob.Size)
	last := l.Blocks() - 1
	for n := l.Parent(last); ; n = l.Parent(n) {
		reader := NewReader(blob, bytes.NewReader(packed))
		packed[l.Offset(n)] ^= 1
		for range 2 { // a refused node must not stay in the reader
			_, err := reader.ReadBlocks(nil, last, last+1)
			wantErr(t, "under an altered node", err, ErrAltered)
		}
		packed[l.Offset(n)] ^= 1
		if _, err := reader.ReadBlocks(nil, last, last+1); err != nil {
			t.Errorf("after node %d is restored: %v", n, err)
		}
		if n == 0 {
			return
		}
	}
}

func TestHashBindsSaltAndPlace(t *testing.T) {
	const size = 2 * BlockSize
	node, block := make(memoryFile, 2*hashSize), make([]byte, BlockSize)
	root := must.Get(BuildTree(node, bytes.NewReader(make([]byte, size)), size, Hash{1}))
	if bytes.Equal(node[:hashSize], node[hashSize:]) {
		t.Error("equal blocks in different places have one hash")
	}
	tree, salted := Blob{size, Hash{1}, root}.Tree(), Blob{size, Hash{2}, root}.Tree()
	if !tree.Verify(1, block, node) || salted.Verify(1, block, node) {
		t.Error("a block must pass with its own salt and no other")
	}
}

func TestSizesOutOfRange(t *testing.T) {
	for _, have := range []int{0, BlockSize, BlockSize + 1} {
		_, err := BuildTree(make(memoryFile, 2*hashSize), bytes.NewReader(make([]byte, have)), 2*BlockSize, Hash{})
		wantErr(t, "short data", err, io.ErrUnexpectedEOF)
	}
	if _, err := BuildTree(nil, nil, MaxSize+1, Hash{}); err == nil {
		t.Error("built a tree over more than MaxSize")
	}
	blob, packed := packBlob(1)
	for _, r := range [][2]uint32{{0, 2}, {1, 0}} {
		if _, err := NewReader(blob, bytes.NewReader(packed)).ReadBlocks(nil, r[0], r[1]); err == nil {
			t.Errorf("read blocks %d to %d of 1", r[0], r[1])
		}
	}
}

func TestVerifyDoesNotAllocate(t *testing.T) {
	blob, packed := packBlob(2 * BlockSize)
	tree := blob.Tree()
	node, block := packed[:tree.Offset(1)], packed[tree.Offset(2):]
	allocs := testing.AllocsPerRun(100, func() {
		if !tree.Verify(2, block, node) {
			t.Fatal("a good block was refused")
		}
	})
	if allocs != 0 {
		t.Errorf("%v allocations for each block", allocs)
	}
}

func BenchmarkVerify(b *testing.B) {
	blob, packed := packBlob(BlockSize)
	tree := blob.Tree()
	b.SetBytes(BlockSize)
	for b.Loop() {
		tree.Verify(0, packed, nil)
	}
}
