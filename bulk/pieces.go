package bulk

import (
	"time"

	"broadside/internal/proto/wire"
)

const (
	// maxPieces bounds the log. While it is full, nothing new is broadcast.
	maxPieces = 4096

	// These are ages, in the airtime of full broadcast frames.

	// settleFrames is longer than a frame waits in the kernel and the card. What
	// an order lacks after that was lost.
	settleFrames = 32
	// holdFrames is how long a repair waits, for the other peers' orders and for
	// other repairs to share its frame, while there is anything new to send.
	holdFrames = 512
	// idleHoldFrames is how long it waits for those orders when there is not. A peer
	// that has finished sends its last order only once.
	idleHoldFrames = 160
	// lifeFrames is within the blocks that a receiver remembers.
	lifeFrames = 1152
)

// A piece is slices of one block that were broadcast, and that some peer still
// lacks. Its senders leave them to the group.
type piece struct {
	run
	bytes   int
	prompt  bool // too much waits for it to be held back
	firstAt time.Duration
	serial  uint64 // of the latest broadcast that had it, which was at run.sentAt

	sentTo  seats // lacked it when it was first broadcast
	lacking seats // of those, the ones that still do
	waiting seats // of those, the ones to which it may be on its way
}

func (p *piece) missed() seats { return p.lacking &^ p.waiting }

// holders returns the peers that remember the piece, and so can take it out of a sum.
func (p *piece) holders() seats { return p.sentTo &^ p.lacking }

// release leaves it to s to send its peer the piece, if it lacks it.
func (p *piece) release(s *Sender) {
	if p.lacking&s.seat == 0 {
		return
	}
	if p.missed()&s.seat != 0 {
		s.missed--
	}
	s.due += s.mark(p.run, sliceShared, sliceDue)
	s.rewind()
	p.sentTo, p.lacking, p.waiting = p.sentTo&^s.seat, p.lacking&^s.seat, p.waiting&^s.seat
}

func (g *Group) frames(count int) time.Duration {
	return time.Duration(count) * wire.Airtime(frameSize(slicesPerBlock), max(g.Rate, 1))
}

// record logs a run that goes in a broadcast frame, and whose slices turn has just
// marked as sent. A piece must fit in a frame beside the names of others, so with
// small frames it is one slice.
func (g *Group) record(f *filler, turn *Sender, j *job, r run) {
	urgent := g.Urgent != nil && g.Urgent(r.key)
	for slice, end := r.slice, r.slice+r.count; slice < end; {
		p := piece{run: run{key: r.key, slice: slice, sentAt: f.now}, firstAt: f.now, serial: g.serial}
		for first := true; slice < end && (first || f.size.slices == slicesPerBlock && slice%slicesPerBlock != 0); slice++ {
			if from, to := sliceBounds(&j.layout, slice); to > from {
				p.count, p.bytes = p.count+1, p.bytes+to-from
			}
			first = false
		}
		if p.count == 0 {
			continue
		}
		p.prompt = urgent || j.layout.Nodes() > 1 && p.slice/slicesPerBlock < j.layout.Nodes()
		p.sentTo = g.wanting(f.audience, p.run) | turn.seat
		p.lacking, p.waiting = p.sentTo, p.sentTo
		turn.mark(p.run, sliceSent, sliceShared)
		for s := range g.each(p.sentTo) {
			s.due -= s.mark(p.run, sliceDue, sliceShared)
			s.sent, s.sharedAt = s.sent+uint64(p.bytes), f.now
		}
		g.log = append(g.log, p)
	}
}

// review learns from the order of s which pieces its peer has. Broadcasts have no
// echo: one was lost if a later one has arrived, or it has had time enough to.
func (g *Group) review(now time.Duration, s *Sender) {
	var latest uint64
	var news tally
	for i := range g.log {
		p := &g.log[i]
		if p.lacking&s.seat == 0 {
			continue
		}
		if due := s.mark(p.run, sliceDue, sliceShared); due > 0 {
			s.due -= due
			continue
		}
		if p.waiting&s.seat != 0 {
			latest = max(latest, p.serial)
			news.add(true)
		}
		p.lacking, p.waiting = p.lacking&^s.seat, p.waiting&^s.seat
	}
	settled := now - g.frames(settleFrames)
	s.missed = 0
	for i := range g.log {
		p := &g.log[i]
		if p.waiting&s.seat != 0 && (p.serial < latest || p.sentAt <= settled) {
			p.waiting &^= s.seat
			news.add(false)
		}
		if p.missed()&s.seat != 0 {
			s.missed++
			if p.prompt {
				p.release(s)
			}
		}
	}
	if news.sent > 0 {
		s.hearing.merge(news)
		s.heardCast = now
	}
}
