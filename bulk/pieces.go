package bulk

import (
	"time"

	"broadside/internal/proto/wire"
)

const (
	// maxPieces bounds a group's log of pieces. While the log is full, nothing new is
	// broadcast.
	maxPieces = 4096

	// The constants below are lengths of time, measured in the airtime of one full
	// broadcast frame.

	// lossFrames is longer than a frame can wait in the kernel and the card. A slice that
	// is still missing in an order after that time was lost.
	lossFrames = 32
	// holdFrames is how long a repair waits while there is new data to send. It waits for
	// the other peers' orders, and for other repairs that can go in the same frame.
	holdFrames = 512
	// idleHoldFrames is how long a repair waits for those orders when there is no new data
	// to send. The wait needs a limit, because a peer that has finished sends its last
	// order only once.
	idleHoldFrames = 160
	// historyFrames is the greatest age at which a piece is combined with others. It is
	// less than the number of blocks that a receiver with a full window keeps in its
	// history.
	historyFrames = 1152
)

// A piece is a run of slices of one block that was broadcast, and that some peer still
// lacks. The group is responsible for repairing it, so the senders skip its slices.
type piece struct {
	run
	bytes   int
	urgent  bool          // the blob is urgent or the piece is a tree node, so its repair must not wait
	firstAt time.Duration // when the piece was first broadcast
	serial  uint64        // the number of its latest broadcast, which was at run.sentAt

	sentTo  memberSet // the members that lacked the piece when it was first broadcast
	lacking memberSet // the part of sentTo that still lacks it
	waiting memberSet // the part of lacking for which it may still be in flight
}

// missed returns the members that are known to have lost the piece.
func (p *piece) missed() memberSet { return p.lacking &^ p.waiting }

// holders returns the members that have received the piece, and so can cancel it out of a
// Coded message.
func (p *piece) holders() memberSet { return p.sentTo &^ p.lacking }

// release makes s responsible for sending the piece to its peer, if the peer lacks it.
func (p *piece) release(s *Sender) {
	if p.lacking&s.bit == 0 {
		return
	}
	if p.missed()&s.bit != 0 {
		s.missed--
	}
	s.due += s.mark(p.run, sliceBroadcast, sliceDue)
	s.rewind()
	p.sentTo &^= s.bit
	p.lacking &^= s.bit
	p.waiting &^= s.bit
}

// framesTime returns the airtime of count full broadcast frames.
func (g *Group) framesTime(count int) time.Duration {
	return time.Duration(count) * wire.Airtime(frameSize(slicesPerBlock), max(g.Rate, 1))
}

// logPieces adds a run that is being broadcast to the log, as one or more pieces. payer is
// the sender whose turn the frame uses, and it has just marked the run's slices as sent. A
// piece must fit in a Coded message together with the terms of other pieces, so with small
// frames each piece is a single slice.
func (g *Group) logPieces(f *frameBuilder, payer *Sender, j *job, r run) {
	urgent := g.Urgent != nil && g.Urgent(r.key)
	for slice, end := r.slice, r.slice+r.count; slice < end; {
		p := piece{run: run{key: r.key, slice: slice, sentAt: f.now}, firstAt: f.now, serial: g.serial}
		for first := true; slice < end && (first || f.size.slices == slicesPerBlock && slice%slicesPerBlock != 0); slice++ {
			if from, to := sliceBounds(&j.layout, slice); to > from {
				p.count++
				p.bytes += to - from
			}
			first = false
		}
		if p.count == 0 {
			continue
		}
		p.urgent = urgent || j.layout.Nodes() > 1 && p.slice/slicesPerBlock < j.layout.Nodes()
		p.sentTo = g.wanting(f.recipients, p.run) | payer.bit
		p.lacking, p.waiting = p.sentTo, p.sentTo
		payer.mark(p.run, sliceSent, sliceBroadcast)
		for s := range g.each(p.sentTo) {
			s.due -= s.mark(p.run, sliceDue, sliceBroadcast)
			s.sent += uint64(p.bytes)
			s.broadcastAt = f.now
		}
		g.log = append(g.log, p)
	}
}

// updatePieces works out, from the latest order to s, which pieces its peer has received.
// Broadcasts are not echoed. So a piece counts as lost if a later one has arrived, or if
// it has had enough time to arrive.
func (g *Group) updatePieces(now time.Duration, s *Sender) {
	var latest uint64
	var samples deliveryCount
	for i := range g.log {
		p := &g.log[i]
		if p.lacking&s.bit == 0 {
			continue
		}
		due := s.mark(p.run, sliceDue, sliceBroadcast)
		if due > 0 {
			s.due -= due
			continue
		}
		if p.waiting&s.bit != 0 {
			latest = max(latest, p.serial)
			samples.add(true)
		}
		p.lacking &^= s.bit
		p.waiting &^= s.bit
	}
	lostBefore := now - g.framesTime(lossFrames)
	s.missed = 0
	for i := range g.log {
		p := &g.log[i]
		if p.waiting&s.bit != 0 && (p.serial < latest || p.sentAt <= lostBefore) {
			p.waiting &^= s.bit
			samples.add(false)
		}
		if p.missed()&s.bit != 0 {
			s.missed++
			if p.urgent {
				p.release(s)
			}
		}
	}
	if samples.sent > 0 {
		s.broadcastDelivery.merge(samples)
		s.measuredAt = now
	}
}
