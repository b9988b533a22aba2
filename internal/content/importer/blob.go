package importer

import (
	"github.com/bits-and-blooms/bitset"

	"broadside/certs"
	"broadside/internal/content/importer/web"
)

// maxHead holds all the nodes of a file of 580 MB, and all but the lowest level
// of the largest.
const maxHead = 4 << 20

// A blob reads a packed blob as one forward stream. The tree's nodes come first in
// it, but each is needed again when the blocks under it arrive. So they are kept
// as they pass, and those too many to keep are read from a second handle.
type blob struct {
	src      Source
	name     string
	nodesEnd int64
	headSize int64 // the most to keep

	stream File
	next   int64 // where the stream has come to
	head   []byte
	page   bool // it starts as a web page does
	short  bool // it has ended too soon

	side     File // nil until it is needed
	window   []byte
	windowAt int64
}

func openBlob(src Source, name string, layout *certs.Layout) (*blob, error) {
	f, err := src.Open(name)
	nodesEnd := layout.Offset(layout.Nodes())
	return &blob{src: src, name: name, nodesEnd: nodesEnd, headSize: min(nodesEnd, maxHead), stream: f}, err
}

// ReadAt must be asked for all the nodes first. After that, a read that goes back
// must be of a node.
func (b *blob) ReadAt(p []byte, off int64) (int, error) {
	switch end := off + int64(len(p)); {
	case off >= b.next:
		b.next = end
		n, err := b.stream.ReadAt(p, off)
		if off == int64(len(b.head)) {
			b.head = append(b.head, p[:min(int64(n), b.headSize-off)]...)
		}
		b.short = b.short || n < len(p)
		b.page = b.page || off == 0 && web.IsPage(p[:n])
		return n, err
	case end <= int64(len(b.head)):
		return copy(p, b.head[off:]), nil
	case off < b.windowAt || end > b.windowAt+int64(len(b.window)):
		if err := b.moveWindow(off); err != nil {
			return 0, err
		}
	}
	return copy(p, b.window[off-b.windowAt:]), nil
}

func (b *blob) moveWindow(off int64) error {
	if b.side == nil {
		f, err := b.src.Open(b.name)
		if err != nil {
			return err
		}
		b.side = f
	}
	window := make([]byte, min(maxRead, b.nodesEnd-off))
	expect(b.side, off+int64(len(window)))
	if n, err := b.side.ReadAt(window, off); n < len(window) {
		return err
	}
	b.window, b.windowAt = window, off
	return nil
}

// expect says before which block the stream will stop.
func (b *blob) expect(layout *certs.Layout, end uint32) {
	until := layout.Offset(end)
	if end == layout.Blocks() {
		until = web.ToTheEnd // a whole file needs no range, and caches keep it
	}
	expect(b.stream, until)
}

func (b *blob) close() {
	_ = b.stream.Close()
	if b.side != nil {
		_ = b.side.Close()
	}
}

// nextRun returns the first missing blocks at or after from.
func nextRun(have *bitset.BitSet, from, blocks uint32) (first, end uint32) {
	first = from
	for first < blocks && have.Test(uint(first)) {
		first++
	}
	end = first
	for end < min(blocks, first+runBlocks) && !have.Test(uint(end)) {
		end++
	}
	return first, end
}

// stretchEnd returns how far one request should go from a run that ends at end:
// over the runs after it, while the gaps between them cost less than a request.
func stretchEnd(have *bitset.BitSet, end, blocks uint32) uint32 {
	for {
		first, next := nextRun(have, end, blocks)
		if first == next || first-end > web.MaxSkip/certs.BlockSize {
			return end
		}
		end = next
	}
}
