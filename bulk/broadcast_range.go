package bulk

import (
	"time"

	"broadside/internal/proto/wire"
)

const (
	// maxUnrepaired bounds Group.unrepaired. While that list is full, nothing new is
	// broadcast.
	maxUnrepaired = 4096

	// The constants below are lengths of time, measured in the airtime of one full
	// broadcast frame.

	// lossFrameTimes is longer than a frame can wait in the kernel and the WiFi card. A
	// slice that is still missing in an order after that time was lost.
	lossFrameTimes = 32
	// holdFrameTimes is how long a repair waits while there is new data to send. It waits
	// for the other peers' orders, and for other repairs that can go in the same frame.
	holdFrameTimes = 512
	// idleHoldFrameTimes is how long a repair waits for those orders when there is no new
	// data to send. The wait needs a limit, because a peer that has finished sends its
	// last order only once.
	idleHoldFrameTimes = 160
	// maxAgeFrameTimes is the greatest age at which a range is combined with others. It is
	// less than the number of blocks that a receiver with a full window keeps in its
	// recentSlices.
	maxAgeFrameTimes = 1152
)

// A broadcastRange holds consecutive slices of one block that were broadcast, and that
// some peer still lacks. The group is responsible for repairing it, so the senders skip
// its slices.
type broadcastRange struct {
	sentRange
	bytes   int
	urgent  bool          // the blob is urgent or the range is a tree node, so its repair must not wait
	firstAt time.Duration // when the range was first broadcast
	serial  uint64        // the number of its latest broadcast, which was at sentRange.sentAt

	sentTo   memberSet // the members that lacked the range when it was first broadcast
	lacking  memberSet // the members of sentTo that still lack it
	inFlight memberSet // the members of lacking for which it may still be in flight
}

// lostBy returns the members that are known to have lost the range.
func (b *broadcastRange) lostBy() memberSet { return b.lacking &^ b.inFlight }

// holders returns the members that have received the range, and so can cancel it out of a
// Coded message.
func (b *broadcastRange) holders() memberSet { return b.sentTo &^ b.lacking }

// returnToSender makes s responsible for sending the range to its peer, if the peer lacks
// it.
func (b *broadcastRange) returnToSender(s *Sender) {
	if b.lacking&s.bit == 0 {
		return
	}
	if b.lostBy()&s.bit != 0 {
		s.lostRanges--
	}
	s.due += s.mark(b.sentRange, sliceBroadcast, sliceDue)
	s.rewind()
	b.sentTo &^= s.bit
	b.lacking &^= s.bit
	b.inFlight &^= s.bit
}

// frameTimes returns the airtime of count full broadcast frames.
func (g *Group) frameTimes(count int) time.Duration {
	return time.Duration(count) * wire.Airtime(frameSize(slicesPerBlock), max(g.Rate, 1))
}

// addUnrepaired adds the slices of r, which are being broadcast, to g.unrepaired as one or
// more ranges. charged is the sender whose turn the frame uses, and it has just marked
// those slices as sent. A range must fit in a Coded message together with the terms of
// other ranges, so with small frames each range is a single slice.
func (g *Group) addUnrepaired(f *frameBuilder, charged *Sender, sp *spanState, r sentRange) {
	urgent := g.Urgent != nil && g.Urgent(r.key)
	for slice, end := r.slice, r.slice+r.count; slice < end; {
		b := broadcastRange{sentRange: sentRange{key: r.key, slice: slice, sentAt: f.now}, firstAt: f.now, serial: g.serial}
		for first := true; slice < end && (first || f.size.slices == slicesPerBlock && slice%slicesPerBlock != 0); slice++ {
			if from, to := sliceBounds(&sp.layout, slice); to > from {
				b.count++
				b.bytes += to - from
			}
			first = false
		}
		if b.count == 0 {
			continue
		}
		b.urgent = urgent || sp.layout.Nodes() > 1 && b.slice/slicesPerBlock < sp.layout.Nodes()
		b.sentTo = g.wanting(f.recipients, b.sentRange) | charged.bit
		b.lacking, b.inFlight = b.sentTo, b.sentTo
		charged.mark(b.sentRange, sliceSent, sliceBroadcast)
		for s := range g.each(b.sentTo) {
			s.due -= s.mark(b.sentRange, sliceDue, sliceBroadcast)
			s.sent += uint64(b.bytes)
			s.broadcastAt = f.now
		}
		g.unrepaired = append(g.unrepaired, b)
	}
}

// updateUnrepaired works out, from the latest order to s, which ranges its peer has
// received. Broadcasts are not echoed. So a range counts as lost if a later one has
// arrived, or if it has had enough time to arrive.
func (g *Group) updateUnrepaired(now time.Duration, s *Sender) {
	var latest uint64
	var samples arrivalCount
	for i := range g.unrepaired {
		b := &g.unrepaired[i]
		if b.lacking&s.bit == 0 {
			continue
		}
		due := s.mark(b.sentRange, sliceDue, sliceBroadcast)
		if due > 0 {
			s.due -= due
			continue
		}
		if b.inFlight&s.bit != 0 {
			latest = max(latest, b.serial)
			samples.add(true)
		}
		b.lacking &^= s.bit
		b.inFlight &^= s.bit
	}
	lostBefore := now - g.frameTimes(lossFrameTimes)
	s.lostRanges = 0
	for i := range g.unrepaired {
		b := &g.unrepaired[i]
		if b.inFlight&s.bit != 0 && (b.serial < latest || b.sentAt <= lostBefore) {
			b.inFlight &^= s.bit
			samples.add(false)
		}
		if b.lostBy()&s.bit != 0 {
			s.lostRanges++
			if b.urgent {
				b.returnToSender(s)
			}
		}
	}
	if samples.sent > 0 {
		s.broadcastArrivals.merge(samples)
		s.measuredAt = now
	}
}
