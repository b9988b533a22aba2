package bulk

import (
	"bytes"
	"cmp"
	"time"

	"github.com/bits-and-blooms/bitset"

	"broadside/certs"
	"broadside/internal/proto/priority"
)

// A Download is one blob that is being fetched from one sender.
type Download struct {
	key      Key
	tree     certs.Tree
	priority uint8

	have    *bitset.BitSet // verified data blocks, by block number
	missing uint32         // data blocks not in have
	// nodes holds the verified tree nodes that still have missing blocks under them. Other
	// nodes are freed, so the map does not grow with the size of the blob.
	nodes map[uint32]*buffer
	// pending holds the blocks that cannot be checked yet, because a slice or the parent
	// node is missing.
	pending map[uint32]*buffer
	// orphans lists the pending blocks that are waiting only for their parent node.
	orphans []uint32

	start       uint32 // no data block before this one is missing
	orderEnd    uint32 // the latest order covers the missing blocks before this one
	maxOrderEnd uint32 // the highest value that orderEnd has had
	altered     int    // altered blocks, minus one for every goodBlocksPerAltered good ones

	// guardedUntil is guardTime after the latest good block. Until then, a Lack message for
	// this blob is refused.
	guardedUntil time.Duration

	promotedTo  uint32 // blocks go ahead of the queue until missing has fallen to this
	promotedEnd uint32 // the latest order put the blocks before this one ahead of the queue
}

// A buffer holds one block.
type buffer struct {
	data   [certs.BlockSize]byte
	slices uint8 // one bit for each slice that has arrived
	// fromBroadcast is set if any slice came by broadcast.
	fromBroadcast bool
}

// NewDownload returns a download of the data blocks of blob that are not in have. The bit
// set is indexed by block number, and the download takes ownership of it. A nil set means
// that no block is held. Downloads with a higher priority are fetched first, and among
// equals the one with the fewest missing blocks.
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

// Promote lets one more block of d go ahead of all other downloads, whatever their
// priority. Only a few promoted blocks can wait at a time, so they cause little delay.
func (d *Download) Promote() {
	const maxPromoted = 32
	if left := min(d.promotedTo, d.missing); left > 0 && d.missing-left < maxPromoted {
		d.promotedTo = left - 1
	}
}

// skipMissing steps over count missing blocks, starting at n, and returns the next missing
// block. If the blob ends first, left is the unused part of count.
func (d *Download) skipMissing(n uint32, count int) (next uint32, left int) {
	for ; count > 0 && n < d.tree.Blocks(); count-- {
		n = d.nextMissing(n + 1)
	}
	return n, count
}

// nextMissing returns the first missing data block from n on, or the number of blocks if
// there is none.
func (d *Download) nextMissing(n uint32) uint32 {
	next, ok := d.have.NextClear(uint(n))
	if !ok {
		next = max(d.have.Len(), uint(n))
	}
	return min(uint32(next), d.tree.Blocks())
}

// needs reports whether the download still needs block n.
func (d *Download) needs(n uint32) bool {
	if n >= d.tree.Nodes() {
		return !d.have.Test(uint(n))
	}
	return d.nodes[n] == nil && !d.subtreeComplete(n)
}

// subtreeComplete reports whether all the data under a node has been verified.
func (d *Download) subtreeComplete(node uint32) bool {
	first, end := d.tree.Span(node)
	return d.nextMissing(max(first, d.start)) >= end
}

// ordered reports whether block n has been in an order.
func (d *Download) ordered(n uint32) bool {
	first, _ := d.tree.Span(n)
	return first < d.maxOrderEnd
}

// parent returns the verified node above block n, if that is in memory. The root has no
// parent, so for block 0 it returns nil and true.
func (d *Download) parent(n uint32) (node []byte, ok bool) {
	if n == 0 {
		return nil, true
	}
	if b := d.nodes[d.tree.Parent(n)]; b != nil {
		return b.data[:], true
	}
	return nil, false
}

// before reports whether d is fetched before other. The higher priority goes first, and
// then the download that will finish sooner. Ties are broken by key, the same way on every
// device, so that neighbours want the same blocks at the same time.
func (d *Download) before(other *Download) bool {
	return cmp.Or(d.rank().Compare(other.rank()), bytes.Compare(d.key[:], other.key[:])) < 0
}

func (d *Download) rank() priority.Rank {
	return priority.Rank{Priority: d.priority, Remaining: uint64(d.missing)}
}
