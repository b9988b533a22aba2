package certs

import (
	"math/rand/v2"
	"testing"
)

func TestLayoutAtBoundaries(t *testing.T) {
	const b, f = BlockSize, fanout
	for _, c := range []struct {
		size        uint64
		nodes, data uint32
	}{
		{0, 0, 0},
		{1, 0, 1},
		{b - 1, 0, 1},
		{b, 0, 1},
		{b + 1, 1, 2},
		{b*f - 1, 1, f},
		{b * f, 1, f},
		{b*f + 1, 1 + 2, f + 1},
		{b*f*f - 1, 1 + f, f * f},
		{b * f * f, 1 + f, f * f},
		{b*f*f + 1, 1 + 2 + f + 1, f*f + 1},
		{1<<31 + 1, 1 + 51 + 7001, 966_030},
		{1<<32 + 1, 1 + 102 + 14_001, 1_932_060},
		{b*f*f*f - 1, 1 + f + f*f, f * f * f},
		{b * f * f * f, 1 + f + f*f, f * f * f},
		{b*f*f*f + 1, 1 + 2 + f + 1 + f*f + 1, f*f*f + 1},
		{MaxSize, 1 + 12 + 1624 + 224_007, 30_912_946},
	} {
		l := NewLayout(c.size)
		if l.Nodes() != c.nodes || l.Blocks() != c.nodes+c.data {
			t.Errorf("size %d: %d nodes and %d data blocks, want %d and %d", c.size, l.Nodes(), l.Blocks()-l.Nodes(), c.nodes, c.data)
		}
		if data := l.Offset(l.Blocks()) - l.Offset(l.Nodes()); uint64(data) != c.size {
			t.Errorf("size %d: the packed form has %d bytes of data", c.size, data)
		}
		if c.size == 0 {
			continue
		}
		// Every block but the top one has one hash in a node.
		if got, want := l.Offset(l.Nodes()), int64(l.Blocks()-1)*hashSize; got != want {
			t.Errorf("size %d: %d bytes of nodes, want %d", c.size, got, want)
		}
		for _, n := range []uint32{0, max(l.Nodes(), 1) - 1, l.Nodes(), l.Blocks() - 1} {
			checkBlock(t, &l, n)
		}
	}
}

func TestLayoutOfAnyBlock(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 10_000 {
		l := NewLayout(1 + random.Uint64N(MaxSize)>>random.IntN(28))
		checkBlock(t, &l, random.Uint32N(l.Blocks()))
	}
}

// checkBlock follows block n up to the top of the tree.
func checkBlock(t *testing.T, l *Layout, n uint32) {
	for ; ; n = l.Parent(n) {
		first, end := l.Span(n)
		if l.Len(n) < 1 || l.Len(n) > BlockSize || n >= l.Nodes() && (first != n || end != n+1) {
			t.Fatalf("size %d: block %d has %d bytes and spans %d to %d", l.size, n, l.Len(n), first, end)
		}
		if n == 0 {
			if first != l.Nodes() || end != l.Blocks() {
				t.Fatalf("size %d: the top spans %d to %d", l.size, first, end)
			}
			return
		}
		parent := l.Parent(n)
		above, aboveEnd := l.Span(parent)
		if parent >= min(n, l.Nodes()) || first < above || end > aboveEnd || l.offsetInParent(n)+hashSize > l.Len(parent) {
			t.Fatalf("size %d: block %d does not lie under node %d", l.size, n, parent)
		}
	}
}
