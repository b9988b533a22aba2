package importer

import (
	"github.com/bits-and-blooms/bitset"

	"broadside/certs"
	"broadside/internal/content/importer/web"
)

// maxNodeCache is how many bytes of tree nodes a blobReader keeps in memory. It is enough for all
// the nodes of a 580 MB file, and for all but the lowest level of the largest file.
const maxNodeCache = 4 << 20

// A blobReader reads a packed blob as one forward stream. The tree's nodes come first in the blob,
// but each node is needed again when the blocks below it arrive. The reader therefore caches the
// nodes as they pass. It reads those that do not fit in the cache from a second handle on the same
// file.
type blobReader struct {
	src        Source
	name       string
	nodesEnd   int64 // the offset at which the nodes end and the data begins
	cacheLimit int64 // the size limit of nodeCache

	stream        File
	next          int64 // the offset that the stream has reached
	nodeCache     []byte
	looksLikeHTML bool // the blob starts like a web page
	truncated     bool // the blob ended too soon

	nodeFile File   // the second handle; nil until it is needed
	window   []byte // the nodes that were last read from the second handle
	windowAt int64  // the offset of window in the blob
}

func openBlob(src Source, name string, layout *certs.Layout) (*blobReader, error) {
	f, err := src.Open(name)
	nodesEnd := layout.Offset(layout.Nodes())
	return &blobReader{src: src, name: name, nodesEnd: nodesEnd, cacheLimit: min(nodesEnd, maxNodeCache), stream: f}, err
}

// ReadAt implements io.ReaderAt, with two restrictions. The caller must read all the nodes first.
// After that, it may go back only to read a node.
func (b *blobReader) ReadAt(p []byte, off int64) (int, error) {
	switch end := off + int64(len(p)); {
	case off >= b.next:
		b.next = end
		n, err := b.stream.ReadAt(p, off)
		if off == int64(len(b.nodeCache)) {
			b.nodeCache = append(b.nodeCache, p[:min(int64(n), b.cacheLimit-off)]...)
		}
		b.truncated = b.truncated || n < len(p)
		b.looksLikeHTML = b.looksLikeHTML || off == 0 && web.LooksLikeHTML(p[:n])
		return n, err
	case end <= int64(len(b.nodeCache)):
		return copy(p, b.nodeCache[off:]), nil
	case off < b.windowAt || end > b.windowAt+int64(len(b.window)):
		if err := b.moveWindow(off); err != nil {
			return 0, err
		}
	}
	return copy(p, b.window[off-b.windowAt:]), nil
}

func (b *blobReader) moveWindow(off int64) error {
	if b.nodeFile == nil {
		f, err := b.src.Open(b.name)
		if err != nil {
			return err
		}
		b.nodeFile = f
	}
	window := make([]byte, min(maxRead, b.nodesEnd-off))
	expectUntil(b.nodeFile, off+int64(len(window)))
	if n, err := b.nodeFile.ReadAt(window, off); n < len(window) {
		return err
	}
	b.window = window
	b.windowAt = off
	return nil
}

// expectUntilBlock tells the stream that the coming reads will stop at the start of block number end.
func (b *blobReader) expectUntilBlock(layout *certs.Layout, end uint32) {
	until := layout.Offset(end)
	if end == layout.Blocks() {
		until = web.ToTheEnd // a whole file needs no range request, and HTTP caches keep it
	}
	expectUntil(b.stream, until)
}

func (b *blobReader) close() {
	_ = b.stream.Close()
	if b.nodeFile != nil {
		_ = b.nodeFile.Close()
	}
}

// nextRun returns the first run of missing blocks at or after from. A run has at most runBlocks
// blocks.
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

// requestEnd returns the block at which one request should stop, given a run that stops at end. The
// request also covers the following runs, as long as reading through each gap is cheaper than a new
// request.
func requestEnd(have *bitset.BitSet, end, blocks uint32) uint32 {
	for {
		first, next := nextRun(have, end, blocks)
		if first == next || first-end > web.MaxSkip/certs.BlockSize {
			return end
		}
		end = next
	}
}
