package bulk

import (
	"bytes"
	"cmp"
	"time"

	"github.com/bits-and-blooms/bitset"

	"broadside/certs"
	"broadside/internal/proto/priority"
)

// A Download is one blob on its way from one sender.
type Download struct {
	key      Key
	tree     certs.Tree
	priority uint8

	have    *bitset.BitSet // verified data blocks, by block number
	missing uint32         // data blocks not in have
	// nodes are the verified tree nodes that still have blocks missing under
	// them, so their number does not grow with the blob.
	nodes map[uint32]*buffer
	// pending are the blocks that cannot be checked yet: a slice is missing, or
	// else the parent, and then they are in orphans too.
	pending map[uint32]*buffer
	orphans []uint32

	start    uint32 // no data block before this is missing
	orderEnd uint32 // the latest order has the missing blocks before this
	reach    uint32 // the furthest that orderEnd has been
	altered  int    // wrong blocks, less one for every so many good ones

	flowingUntil time.Duration // a good block came lately

	promotedTo  uint32 // blocks go ahead of the queue until missing is down to this
	promotedEnd uint32 // in the latest order, those before this did
}

// A buffer holds one block.
type buffer struct {
	data   [certs.BlockSize]byte
	slices uint8 // a bit for each that has arrived
	// overheard is set if a slice came by broadcast.
	overheard bool
}

// NewDownload returns a download of the data blocks of blob that are not in
// have, which is indexed by block number and becomes the download's own; nil is
// none. A higher priority goes first, and then the download that lacks least.
func NewDownload(blob certs.Blob, have *bitset.BitSet, priority uint8) *Download {
	if have == nil {
		have = new(bitset.BitSet)
	}
	d := &Download{
		key: KeyOf(blob), tree: blob.Tree(), priority: priority, have: have,
		nodes: map[uint32]*buffer{}, pending: map[uint32]*buffer{},
	}
	d.start = d.tree.Nodes()
	d.missing = d.tree.Blocks() - d.start - uint32(have.OnesBetween(uint(d.start), uint(d.tree.Blocks())))
	d.promotedTo = d.missing
	return d
}

// Missing returns how many data blocks have yet to be verified.
func (d *Download) Missing() int { return int(d.missing) }

// Promote lets one more block go ahead of all other downloads, whatever their
// priority. Only a few such blocks wait at a time, so they delay nothing much.
func (d *Download) Promote() {
	const most = 32
	if left := min(d.promotedTo, d.missing); left > 0 && d.missing-left < most {
		d.promotedTo = left - 1
	}
}

// skip returns where the missing blocks go on after the first count of them from n,
// and how many of count were left over.
func (d *Download) skip(n uint32, count int) (next uint32, left int) {
	for ; count > 0 && n < d.tree.Blocks(); count-- {
		n = d.nextMissing(n + 1)
	}
	return n, count
}

// nextMissing returns the first missing data block from n on, or the end.
func (d *Download) nextMissing(n uint32) uint32 {
	next, ok := d.have.NextClear(uint(n))
	if !ok {
		next = max(d.have.Len(), uint(n))
	}
	return min(uint32(next), d.tree.Blocks())
}

// needs reports whether block n is still of use.
func (d *Download) needs(n uint32) bool {
	if n >= d.tree.Nodes() {
		return !d.have.Test(uint(n))
	}
	return d.nodes[n] == nil && !d.filled(n)
}

// filled reports whether all the data under a node has been verified.
func (d *Download) filled(node uint32) bool {
	first, end := d.tree.Span(node)
	return d.nextMissing(max(first, d.start)) >= end
}

// ordered reports whether block n has been in an order.
func (d *Download) ordered(n uint32) bool {
	first, _ := d.tree.Span(n)
	return first < d.reach
}

// parent returns the verified node above block n, if it is there.
func (d *Download) parent(n uint32) (node []byte, ok bool) {
	if n == 0 {
		return nil, true
	}
	if b := d.nodes[d.tree.Parent(n)]; b != nil {
		return b.data[:], true
	}
	return nil, false
}

// before gives the order of downloads: by priority, then whichever will finish
// sooner. Ties fall alike on every device, so that neighbours want the same blocks.
func (d *Download) before(other *Download) bool {
	return cmp.Or(d.rank().Compare(other.rank()), bytes.Compare(d.key[:], other.key[:])) < 0
}

func (d *Download) rank() priority.Rank {
	return priority.Rank{Priority: d.priority, Remaining: uint64(d.missing)}
}
