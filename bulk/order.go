package bulk

import (
	"math/bits"
	"slices"
	"time"

	"broadside/internal/proto/wire"
)

const (
	// maxSpanHole is the longest run of blocks already held that a span may include. After
	// a longer run, a new span takes fewer bytes than the bits for those blocks.
	maxSpanHole = 32
	// maxSpanHeader is the size of a span without its vector, when its varints are as long
	// as they can be in an order.
	maxSpanHeader = len(Key{}) + 4 + 2 + 2
)

// appendOrder adds a Want for the first window of missing blocks in the queue, and for the
// tree nodes above them. The nodes of large trees come first. The window is well ahead of
// the sender, so even a node that is lost several times arrives before its data. Promoted
// blocks come next, and then the rest.
func (r *Receiver) appendOrder(now time.Duration, frame []byte, window int) []byte {
	r.advancePromoted()
	final := r.fillWindow(window)
	header := r.timer.nextHeader(now)
	frame, start := wire.Begin(frame, wire.Want)
	w := &r.writer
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
	if soon := r.urgentSlices(); soon > 0 && soon < w.slices {
		r.timer.noteOrderSent(now, soon, false)
	} else {
		r.timer.noteOrderSent(now, w.slices, final)
	}
	return wire.End(w.frame, start)
}

// urgentSlices returns a reduced count of outstanding slices for the timer. With that
// count, the next order goes out just after the downloads of higher priority should be
// complete. Otherwise their lost slices would have to wait for the window to move. It
// returns 0 if no download has a higher priority than the last in the queue.
func (r *Receiver) urgentSlices() int {
	const queued = 24 // blocks that are already in flight when the order takes effect
	blocks := 0
	for _, d := range r.queue {
		if d.priority > r.queue[len(r.queue)-1].priority {
			blocks += min(d.Missing(), wire.Window)
		}
	}
	if blocks == 0 {
		return 0
	}
	return (blocks + queued) * slicesPerBlock * orderDivisor
}

// advancePromoted moves each promoted download ahead of those that now have more blocks
// missing, so that its promoted blocks help to complete a file sooner.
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
	overWindow := r.pending > r.window
	for _, d := range r.queue {
		d.start = d.nextMissing(d.start)
		d.promotedEnd = d.start
		if d.missing > d.promotedTo && d != r.queue[0] && r.active[d.key.tag()] == d {
			count := min(int(d.missing-d.promotedTo), window/2)
			d.promotedEnd, _ = d.skipMissing(d.start, count)
			window -= count
		}
	}
	for _, d := range r.queue {
		n := d.promotedEnd
		if r.active[d.key.tag()] == d {
			n, window = d.skipMissing(n, window)
		}
		d.orderEnd = n
		if n > d.start {
			d.maxOrderEnd = max(d.maxOrderEnd, n)
		}
		all = all && n == d.tree.Blocks()
		if overWindow {
			r.dropPending(d, n)
		}
	}
	return all
}

// An orderWriter turns missing blocks into spans, until the frame is full.
type orderWriter struct {
	frame  []byte
	open   span   // the span that is being built
	spans  int    // spans already written to the frame
	blocks uint32 // blocks in those spans
	slices int    // slices ordered so far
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

// addData orders the missing blocks from first up to end. If the tree has only one node,
// that node is ordered just before the first of its blocks.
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
	if end := s.first + s.blocks; s.blocks == 0 || s.key != d.key || n < end || n-end > maxSpanHole {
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

// grow adds one block to the span. The bits of notNeeded mark the slices that are not
// ordered.
func (s *span) grow(notNeeded uint8) {
	for i := range uint32(slicesPerBlock) {
		if bit := s.blocks*slicesPerBlock + i; notNeeded>>i&1 != 0 {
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
		w.spans++
		w.blocks += w.open.blocks
	}
	w.open = span{vector: w.open.vector[:0]}
}
