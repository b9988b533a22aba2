package bulk

import (
	"slices"
	"time"

	"broadside/certs"
	"broadside/internal/proto/wire"
)

const (
	// maxAltered is how many wrong blocks a sender may deliver in one download.
	// The link has its own checksum, so even one is no accident of the air.
	maxAltered = 3
	// forgiveBlocks good blocks make up for a wrong one, which another may have sent
	// in the sender's name.
	forgiveBlocks = 16
	// spareBuffers is for frames that were in flight when the order changed.
	spareBuffers = 64
)

// take cuts a run into slices and puts each in its block.
func (r *Receiver) take(now time.Duration, m data) error {
	d := r.active[m.tag]
	if d == nil {
		r.counts.Unwanted++
		return nil
	}
	for slice, rest := m.slice, m.payload; len(rest) > 0 && r.active[m.tag] == d; slice++ {
		if slice/slicesPerBlock >= d.tree.Blocks() {
			return wire.ErrMalformed
		}
		start, end := sliceBounds(&d.tree.Layout, slice)
		if end-start > len(rest) {
			return wire.ErrMalformed
		}
		if end > start {
			r.recent.put(m.tag, slice, rest[:end-start], r.share)
			r.takeSlice(now, d, slice, rest[:end-start], m.shared)
		}
		rest = rest[end-start:]
	}
	return nil
}

func (r *Receiver) takeSlice(now time.Duration, d *Download, slice uint32, content []byte, shared bool) {
	n, i := slice/slicesPerBlock, slice%slicesPerBlock
	b := d.pending[n]
	switch {
	case b != nil && b.slices>>i&1 == 0:
	case shared && (b != nil || !d.needs(n) || !d.ordered(n)):
		return // it is for others
	case b != nil || !d.needs(n):
		r.counts.Duplicate += uint64(len(content))
		r.acks.duplicates++
		return
	case !d.ordered(n):
		r.counts.Unwanted++
		return
	case r.pending >= r.share+spareBuffers && n >= d.tree.Nodes():
		r.counts.Overflow++ // never a node: those are what frees the others
		return
	default:
		b = r.newBuffer()
		d.pending[n] = b
		r.pending++
	}
	copy(b.data[i*sliceSize:], content)
	b.slices, b.overheard = b.slices|1<<i, b.overheard || shared
	r.acks.arrived++
	if b.slices == sliceMask(&d.tree.Layout, n) {
		r.settle(now, d, n)
	}
}

// settle checks a block that has all its slices, and then any that were
// waiting for it.
func (r *Receiver) settle(now time.Duration, d *Download, n uint32) {
	if !r.check(now, d, n) {
		d.orphans = append(d.orphans, n)
	} else if n < d.tree.Nodes() {
		slices.Sort(d.orphans) // parents have the lower numbers
		d.orphans = slices.DeleteFunc(d.orphans, func(n uint32) bool { return r.check(now, d, n) })
	}
	switch {
	case d.missing == 0:
		r.end(d, nil)
	case d.altered >= maxAltered:
		r.end(d, certs.ErrAltered)
	}
}

// check takes block n out of pending, for better or worse, unless its parent
// has yet to come.
func (r *Receiver) check(now time.Duration, d *Download, n uint32) bool {
	parent, ok := d.parent(n)
	if !ok {
		return false
	}
	b := d.pending[n]
	delete(d.pending, n)
	r.pending--
	switch block := b.data[:d.tree.Len(n)]; {
	case !d.tree.Verify(n, block, parent):
		r.counts.Altered++
		// One broadcast in the sender's name reaches all its receivers, and a sum
		// spreads a fault. So this ends the listening, and not the download.
		if b.overheard {
			r.misheard++
		} else {
			d.altered++
		}
	case !r.sink.Put(d, n, block, n >= d.tree.Nodes()):
		r.counts.Overflow++
	case n < d.tree.Nodes():
		r.progressed(now, d)
		d.nodes[n] = b
		return true
	default:
		r.progressed(now, d)
		r.verified(d, n)
	}
	r.free = append(r.free, b)
	return true
}

func (r *Receiver) progressed(now time.Duration, d *Download) {
	r.progress, d.flowingUntil = now, now+guardTime
	r.good++
	if r.good%forgiveBlocks == 0 {
		d.altered = max(d.altered-1, 0)
	}
}

// verified notes a data block, and lets go of the nodes that it has filled.
func (r *Receiver) verified(d *Download, n uint32) {
	d.have.Set(uint(n))
	d.missing--
	if n == d.start {
		d.start = d.nextMissing(n)
	}
	for n > 0 {
		n = d.tree.Parent(n)
		if !d.filled(n) {
			return
		}
		if b := d.nodes[n]; b != nil {
			r.free = append(r.free, b)
			delete(d.nodes, n)
		}
	}
}

// dropPending forgets the unverified blocks from the given one on.
func (r *Receiver) dropPending(d *Download, from uint32) {
	for n, b := range d.pending {
		if n >= from {
			r.free = append(r.free, b)
			delete(d.pending, n)
			r.pending--
		}
	}
	d.orphans = slices.DeleteFunc(d.orphans, func(n uint32) bool { return n >= from })
}

func (r *Receiver) newBuffer() *buffer {
	if len(r.free) == 0 {
		return new(buffer)
	}
	b := r.free[len(r.free)-1]
	r.free, b.slices, b.overheard = r.free[:len(r.free)-1], 0, false
	return b
}
