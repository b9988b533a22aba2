package bulk

import (
	"cmp"
	"iter"
	"math"
	"math/bits"
	"slices"
	"time"

	"broadside/internal/proto/wire"
)

const (
	// maxSeats is how many peers broadcasts are planned for. Any more overhear.
	maxSeats = 64
	// seatLife outlasts three lost orders in a row.
	seatLife = 4*maxAckPause + 100*time.Millisecond
	// weakBelow is the share of broadcasts heard under which a peer loses its seat.
	weakBelow = 0.5
	// hearingLife is how long that share is believed when nothing adds to it.
	hearingLife = 4 * time.Second
)

// seats has a bit for each of some senders in a group.
type seats uint64

// A Group is all of a device's senders. It broadcasts what enough of their peers
// lack, wherever that takes less airtime than sending it to each. The zero Group is
// ready, and its senders must have one Source.
type Group struct {
	// Rate is that of a broadcast in Mbit/s. While it is 0 there are none.
	Rate float64
	// Urgent, if set, reports whether a blob's repairs may not wait for others.
	Urgent func(Key) bool

	seated  [maxSeats]*Sender
	taken   seats
	log     []piece // in the order of their first broadcast
	serial  uint64  // of the latest broadcast
	scratch []byte
}

// A member is what a group knows of one sender's peer.
type member struct {
	group    *Group
	seat     seats // one bit, or none
	maxFrame int
	rate     float64

	hearing   tally         // of the pieces broadcast to it, with the past fading
	heardCast time.Duration // when hearing was last added to
	sharedAt  time.Duration // when a piece last went to it, or was repaired
	missed    int           // pieces in the log that it is known to have lost
}

// Join has the group plan for s too, until its peer stops ordering. Call it before
// each order, with the largest frame that the peer takes and the rate of frames to
// it in Mbit/s, or 0 if that is not known.
func (g *Group) Join(s *Sender, maxFrame int, rate float64) {
	if rate <= 0 {
		rate = wire.FullRate // so that doubt counts against broadcasting
	}
	s.group, s.maxFrame, s.rate = g, maxFrame, rate
}

// Append takes the place of s.Append, and its frame may be one to broadcast. It returns
// the frame's airtime too, all of which is spent on the turn of s: others gain
// from it, but it is chosen for the sake of s.
func (g *Group) Append(now time.Duration, s *Sender, frame []byte, maxFrame int) (_ []byte, payload int, airtime time.Duration, broadcast bool) {
	if s.seat != 0 && s.lacks.Empty() && !s.probing {
		filled, payload := g.appendRepair(now, s, frame)
		if payload == 0 {
			filled, payload = g.appendShared(now, s, frame)
		}
		if payload > 0 {
			return filled, payload, wire.Airtime(len(filled), g.Rate), true
		}
	}
	frame, payload = s.Append(now, frame, maxFrame)
	return frame, payload, wire.Airtime(len(frame), cmp.Or(s.rate, wire.FullRate)), false
}

func (g *Group) each(set seats) iter.Seq[*Sender] {
	return func(yield func(*Sender) bool) {
		for ; set != 0 && yield(g.seated[bits.TrailingZeros64(uint64(set))]); set &= set - 1 {
		}
	}
}

// ordered brings the group up to date with the order that s has just planned.
func (g *Group) ordered(now time.Duration, s *Sender) {
	if s.hearing.sent == 0 || now-s.heardCast >= hearingLife {
		s.hearing = tally{sent: 2 * minSample, delivered: 2 * minSample}
	}
	if s.seat != 0 {
		g.review(now, s)
	}
	g.Expire(now)
	if s.seat == 0 && ^g.taken != 0 && g.admits(now, s) {
		i := bits.TrailingZeros64(uint64(^g.taken))
		s.seat, g.seated[i] = 1<<i, s
		g.taken |= s.seat
	}
}

// Expire lets go of the senders whose peers have left. Call it a few times a
// second.
func (g *Group) Expire(now time.Duration) {
	for s := range g.each(g.taken) {
		if !g.admits(now, s) {
			g.unseat(s)
		}
	}
	g.log = slices.DeleteFunc(g.log, func(p piece) bool { return p.lacking == 0 })
	if g.taken == 0 {
		g.log = nil
	}
}

func (g *Group) admits(now time.Duration, s *Sender) bool {
	return g.Rate > 0 && len(s.jobs) > 0 && s.Taking(now) && now-s.heard < seatLife && s.hearing.share() >= weakBelow
}

func (g *Group) unseat(s *Sender) {
	for i := range g.log {
		g.log[i].release(s)
		g.log[i].sentTo &^= s.seat
	}
	g.seated[bits.TrailingZeros64(uint64(s.seat))] = nil
	g.taken &^= s.seat
	s.seat = 0
}

// frameLimit returns the largest frame that all of them take.
func (g *Group) frameLimit(set seats) int {
	limit := math.MaxInt
	for s := range g.each(set) {
		limit = min(limit, s.maxFrame)
	}
	return limit
}

// sliceTime returns the airtime of one slice in a full frame, in nanoseconds.
func sliceTime(maxFrame int, rate float64) float64 {
	slices := mostSlices(maxFrame)
	return float64(wire.Airtime(frameSize(slices), rate)) / float64(slices)
}

// worth returns the airtime that it takes to send them one slice each, as far as a
// broadcast would spare it. None counts for more than the one whose turn it is, or
// a slow peer would make a fast one spend its turns on slow broadcasts.
func (g *Group) worth(set seats, turn *Sender) (total float64) {
	most := sliceTime(turn.maxFrame, max(turn.rate, g.Rate))
	for s := range g.each(set) {
		spared := min(1, s.hearing.share()/max(s.sizer.delivery(), weakBelow))
		total += float64(spared) * min(most, sliceTime(s.maxFrame, s.rate))
	}
	return total
}

// wanting returns those among set that have any of r due.
func (g *Group) wanting(set seats, r run) (found seats) {
	for s := range g.each(set) {
		if s.has(r, sliceDue) {
			found |= s.seat
		}
	}
	return found
}

// appendShared fills a frame with what s has due next, if that is worth a broadcast.
func (g *Group) appendShared(now time.Duration, s *Sender, frame []byte) (_ []byte, payload int) {
	if g.taken == s.seat || len(g.log) >= maxPieces {
		return frame, 0
	}
	next, ok := s.next()
	if !ok {
		return frame, 0
	}
	audience := g.wanting(g.taken, next)
	limit := g.frameLimit(audience)
	if audience == s.seat || g.worth(audience, s) <= sliceTime(limit, g.Rate) {
		return frame, 0
	}
	g.serial++
	size := choice{slices: mostSlices(limit)}
	f := filler{frame: frame, limit: min(limit, frameSize(size.slices)), size: size, first: -1, now: now, audience: audience}
	s.fill(&f)
	return f.frame, f.payload
}
