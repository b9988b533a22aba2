package bulk

import (
	"math/bits"
	"slices"
	"time"

	"broadside/internal/proto/wire"
)

const (
	// maxGap is the most held blocks that a span steps over. For more, a new
	// span is shorter than their bits.
	maxGap = 32
	// maxSpanHeader allows for the longest numbers that an order has.
	maxSpanHeader = len(Key{}) + 4 + 2 + 2
)

// appendOrder writes the first window of missing blocks in the queue, with the
// tree nodes above them. Large trees' nodes come first of all: the window runs
// well ahead of the sender, so even a node that is lost several times is there
// before its data. Promoted blocks are next.
func (r *Receiver) appendOrder(now time.Duration, frame []byte, window int) []byte {
	r.advancePromoted()
	final := r.fillWindow(window)
	header := r.acks.header(now)
	frame, start := wire.Begin(frame, wire.Want)
	w := &r.order
	w.reset(header.appendHeader(frame))
	flags := len(w.frame) - 1

	for _, d := range r.queue {
		if d.tree.Nodes() > 1 {
			w.addNodes(d)
		}
	}
	for _, d := range r.queue {
		w.addData(d, d.start, d.promotedEnd)
	}
	for _, d := range r.queue {
		w.addData(d, d.promotedEnd, d.orderEnd)
	}
	w.flush()
	final = final && !w.full
	if final {
		w.frame[flags] |= flagFinal
	}
	if soon := r.overtaking(); soon > 0 && soon < w.slices {
		r.acks.sent(now, soon, false)
	} else {
		r.acks.sent(now, w.slices, final)
	}
	return wire.End(w.frame, start)
}

// overtaking returns how many slices to count as outstanding, so that the next
// order follows close on the downloads that go before others by priority, or 0 if
// there are none. What is lost of them would otherwise wait for the window to move.
func (r *Receiver) overtaking() int {
	const (
		queued = 24 // blocks that are on their way before the order takes effect
		thirds = 3  // the next order goes when a third has arrived
	)
	blocks := 0
	for _, d := range r.queue {
		if d.priority > r.queue[len(r.queue)-1].priority {
			blocks += min(d.Missing(), wire.Window)
		}
	}
	if blocks == 0 {
		return 0
	}
	return (blocks + queued) * slicesPerBlock * thirds
}

// advancePromoted moves a download up past those that now lack more, so that what
// it was given counts towards the next whole file.
func (r *Receiver) advancePromoted() {
	for i, d := range r.queue {
		for ; d.missing > d.promotedTo && i > 0 && d.before(r.queue[i-1]); i-- {
			r.queue[i-1], r.queue[i] = d, r.queue[i-1]
		}
	}
}

// fillWindow sets each download's orderEnd, and reports whether all that is
// missing fits in the window.
func (r *Receiver) fillWindow(window int) (all bool) {
	all = true
	crowded := r.pending > r.share
	for _, d := range r.queue {
		d.start = d.nextMissing(d.start)
		d.promotedEnd = d.start
		if d.missing > d.promotedTo && d != r.queue[0] && r.active[d.key.tag()] == d {
			count := min(int(d.missing-d.promotedTo), window/2)
			d.promotedEnd, _ = d.skip(d.start, count)
			window -= count
		}
	}
	for _, d := range r.queue {
		n := d.promotedEnd
		if r.active[d.key.tag()] == d {
			n, window = d.skip(n, window)
		}
		d.orderEnd = n
		if n > d.start {
			d.reach = max(d.reach, n)
		}
		all = all && n == d.tree.Blocks()
		if crowded {
			r.dropPending(d, n)
		}
	}
	return all
}

// An orderWriter turns missing blocks into spans, until the frame is full.
type orderWriter struct {
	frame  []byte
	open   span
	spans  int
	blocks uint32 // in the spans that are closed
	slices int    // ordered
	full   bool
	nodes  []uint32
}

func (w *orderWriter) reset(frame []byte) {
	*w = orderWriter{frame: frame, open: span{vector: w.open.vector[:0]}, nodes: w.nodes}
}

// addNodes orders the missing nodes above the download's part of the window.
func (w *orderWriter) addNodes(d *Download) {
	w.nodes = w.nodes[:0]
	for n := d.start; n < d.orderEnd; {
		for above := n; above > 0; {
			above = d.tree.Parent(above)
			if d.nodes[above] != nil {
				break
			}
			w.nodes = append(w.nodes, above)
		}
		_, end := d.tree.Span(d.tree.Parent(n))
		n = d.nextMissing(end)
	}
	slices.Sort(w.nodes)
	for _, n := range slices.Compact(w.nodes) {
		w.add(d, n)
	}
}

// addData orders the missing blocks from first up to end, after a small tree's node.
func (w *orderWriter) addData(d *Download, first, end uint32) {
	if first == d.start && first < end && d.tree.Nodes() == 1 {
		w.addNodes(d)
	}
	for n := first; n < end; n = d.nextMissing(n + 1) {
		w.add(d, n)
	}
}

func (w *orderWriter) add(d *Download, n uint32) {
	var arrived uint8
	if b := d.pending[n]; b != nil {
		arrived = b.slices
	}
	lacking := sliceMask(&d.tree.Layout, n) &^ arrived
	if w.full || lacking == 0 {
		return
	}
	s := &w.open
	if end := s.first + s.blocks; s.blocks == 0 || s.key != d.key || n < end || n-end > maxGap {
		w.flush()
		s.key, s.first = d.key, n
	}
	vectorSize := len(s.vector)
	if arrived != 0 || n > s.first+s.blocks {
		vectorSize = int((n-s.first+1)*slicesPerBlock+7) / 8
	}
	if w.spans == maxSpans || w.blocks+n-s.first >= maxOrderBlocks || len(w.frame)+maxSpanHeader+vectorSize > wire.SmallFrame {
		w.full = true
		return
	}
	for s.first+s.blocks < n {
		s.grow(1<<slicesPerBlock - 1)
	}
	s.grow(arrived)
	w.slices += bits.OnesCount8(lacking)
}

// grow adds a block of which the given slices are not wanted.
func (s *span) grow(held uint8) {
	for i := range uint32(slicesPerBlock) {
		if bit := s.blocks*slicesPerBlock + i; held>>i&1 != 0 {
			for int(bit/8) >= len(s.vector) {
				s.vector = append(s.vector, 0)
			}
			s.vector[bit/8] |= 1 << (bit % 8)
		}
	}
	s.blocks++
}

func (w *orderWriter) flush() {
	if w.open.blocks > 0 {
		w.frame = w.open.appendTo(w.frame)
		w.spans, w.blocks = w.spans+1, w.blocks+w.open.blocks
	}
	w.open = span{vector: w.open.vector[:0]}
}
