package bulk

import (
	"slices"
	"time"

	"broadside/certs"
	"broadside/internal/proto/wire"
)

const (
	// maxAltered is how many altered blocks end a download. The link has its own checksum,
	// so radio noise does not explain even one.
	maxAltered = 3
	// goodBlocksPerAltered is how many good blocks cancel one altered block. Another device
	// may have sent the altered one with the sender's address.
	goodBlocksPerAltered = 16
	// spareBuffers is how many buffers are allowed beyond the window, for frames that were
	// in flight when the order changed.
	spareBuffers = 64
)

// storeSlices cuts the payload of a data message into slices, and stores each slice in its
// block.
func (r *Receiver) storeSlices(now time.Duration, m data) error {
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
			r.recent.put(m.tag, slice, rest[:end-start], r.window)
			r.storeSlice(now, d, slice, rest[:end-start], m.broadcast)
		}
		rest = rest[end-start:]
	}
	return nil
}

func (r *Receiver) storeSlice(now time.Duration, d *Download, slice uint32, content []byte, broadcast bool) {
	n, i := slice/slicesPerBlock, slice%slicesPerBlock
	b := d.pending[n]
	switch {
	case b != nil && b.slices>>i&1 == 0:
	case broadcast && (b != nil || !d.needs(n) || !d.ordered(n)):
		return // The slice was broadcast for other receivers.
	case b != nil || !d.needs(n):
		r.counts.Duplicate += uint64(len(content))
		r.timer.duplicates++
		return
	case !d.ordered(n):
		r.counts.Unwanted++
		return
	case r.pending >= r.window+spareBuffers && n >= d.tree.Nodes():
		// Tree nodes are never dropped here, because the waiting blocks can be verified and
		// freed only when their nodes arrive.
		r.counts.Overflow++
		return
	default:
		b = r.newBuffer()
		d.pending[n] = b
		r.pending++
	}
	copy(b.data[i*sliceSize:], content)
	b.slices |= 1 << i
	b.fromBroadcast = b.fromBroadcast || broadcast
	r.timer.arrived++
	if b.slices == sliceMask(&d.tree.Layout, n) {
		r.completeBlock(now, d, n)
	}
}

// completeBlock verifies a block that has all its slices, and then any blocks that were
// waiting for it as their parent.
func (r *Receiver) completeBlock(now time.Duration, d *Download, n uint32) {
	handled := r.verifyAndStore(now, d, n)
	if !handled {
		d.orphans = append(d.orphans, n)
	} else if n < d.tree.Nodes() {
		r.storeOrphans(now, d)
	}
	switch {
	case d.missing == 0:
		r.end(d, nil)
	case d.altered >= maxAltered:
		r.end(d, certs.ErrAltered)
	}
}

// storeOrphans verifies and stores the orphans whose parents have arrived.
func (r *Receiver) storeOrphans(now time.Duration, d *Download) {
	slices.Sort(d.orphans) // Parents have lower numbers, so they are verified first.
	stillWaiting := d.orphans[:0]
	for _, n := range d.orphans {
		handled := r.verifyAndStore(now, d, n)
		if !handled {
			stillWaiting = append(stillWaiting, n)
		}
	}
	d.orphans = stillWaiting
}

// verifyAndStore verifies block n against its parent node, and passes it to the sink if it
// is intact. It removes the block from pending in either case. If the parent has not
// arrived yet, it does nothing and returns false.
func (r *Receiver) verifyAndStore(now time.Duration, d *Download, n uint32) bool {
	parent, ok := d.parent(n)
	if !ok {
		return false
	}
	b := d.pending[n]
	delete(d.pending, n)
	r.pending--
	block := b.data[:d.tree.Len(n)]
	intact := d.tree.Verify(n, block, parent)
	stored := false
	if intact {
		stored = r.sink.Put(d, n, block, n >= d.tree.Nodes())
	}
	switch {
	case !intact:
		r.counts.Altered++
		// One forged broadcast reaches all of the sender's receivers, and a coded message
		// spreads an error to other blocks. So altered blocks of this kind make the
		// receiver ignore broadcasts, but do not end the download.
		if b.fromBroadcast {
			r.alteredByBroadcast++
		} else {
			d.altered++
		}
	case !stored:
		r.counts.Overflow++
	case n < d.tree.Nodes():
		r.noteProgress(now, d)
		d.nodes[n] = b
		return true
	default:
		r.noteProgress(now, d)
		r.markVerified(d, n)
	}
	r.free = append(r.free, b)
	return true
}

func (r *Receiver) noteProgress(now time.Duration, d *Download) {
	r.progressAt = now
	d.guardedUntil = now + guardTime
	r.goodBlocks++
	if r.goodBlocks%goodBlocksPerAltered == 0 {
		d.altered = max(d.altered-1, 0)
	}
}

// markVerified records a verified data block, and frees the tree nodes that have no
// missing data under them any more.
func (r *Receiver) markVerified(d *Download, n uint32) {
	d.have.Set(uint(n))
	d.missing--
	if n == d.start {
		d.start = d.nextMissing(n)
	}
	for n > 0 {
		n = d.tree.Parent(n)
		if !d.subtreeComplete(n) {
			return
		}
		if b := d.nodes[n]; b != nil {
			r.free = append(r.free, b)
			delete(d.nodes, n)
		}
	}
}

// dropPending discards the unverified blocks whose number is from or higher.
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
	r.free = r.free[:len(r.free)-1]
	b.slices, b.fromBroadcast = 0, false
	return b
}
