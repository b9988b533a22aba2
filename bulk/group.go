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
	// maxMembers is the most peers that broadcasts are planned for. Further peers can still
	// use the broadcasts that they happen to hear.
	maxMembers = 64
	// memberTimeout is how long a peer stays a member without sending an order. It is long
	// enough for three orders in a row to be lost.
	memberTimeout = 4*maxOrderPause + 100*time.Millisecond
	// minBroadcastArrivalRatio is the fraction of broadcasts that a peer must receive to
	// stay a member.
	minBroadcastArrivalRatio = 0.5
	// measurementLifetime is how long a measurement of that fraction stays valid without
	// new samples.
	measurementLifetime = 4 * time.Second
)

// A memberSet is a set of a group's members, with one bit for each. A member is a sender
// whose peer the group plans broadcasts for.
type memberSet uint64

// A Group coordinates all of a device's senders. It broadcasts what several of their peers
// lack, whenever that takes less airtime than sending it to each peer. The zero Group is
// ready to use. All its senders must use the same Source.
type Group struct {
	// Rate is the bit rate of broadcasts in Mbit/s. While it is 0, nothing is broadcast.
	Rate float64
	// Urgent, if set, reports whether a blob's lost slices must be sent again at once,
	// without waiting to be combined with other repairs.
	Urgent func(Key) bool

	members    [maxMembers]*Sender
	occupied   memberSet        // the entries of members that are in use
	unrepaired []broadcastRange // the ranges that a member still lacks, in order of first broadcast
	serial     uint64           // the number of the latest broadcast
	scratch    []byte
}

// A membership is what a group knows about one sender and its peer.
type membership struct {
	group    *Group
	bit      memberSet // this sender's bit, or 0 if it is not a member
	maxFrame int
	rate     float64 // the bit rate of frames to the peer, in Mbit/s

	broadcastArrivals arrivalCount  // how many broadcast ranges reach the peer; old samples count less
	measuredAt        time.Duration // when broadcastArrivals last got a sample
	broadcastAt       time.Duration // when a range was last broadcast or repaired for the peer
	lostRanges        int           // unrepaired ranges that the peer is known to have lost
}

// Join attaches s to the group, but does not yet plan broadcasts for it. That begins when
// s handles an order from a peer that is [Sender.Taking], and ends when the peer stops
// ordering. Call Join before s handles each order. Pass the largest frame that the peer
// accepts, and the bit rate of frames to the peer in Mbit/s, or 0 if that is not known.
func (g *Group) Join(s *Sender, maxFrame int, rate float64) {
	if rate <= 0 {
		rate = wire.FullRate // Assuming a fast peer makes broadcasts less likely.
	}
	s.group = g
	s.maxFrame = maxFrame
	s.rate = rate
}

// Append is called in place of s.Append, and reports whether the frame must be broadcast.
// It also returns the frame's airtime, all of which should be charged to s. Other peers
// may gain from the frame, but it was chosen for the peer of s.
func (g *Group) Append(now time.Duration, s *Sender, frame []byte, maxFrame int) (_ []byte, payload int, airtime time.Duration, broadcast bool) {
	if s.bit != 0 && s.lacks.Empty() && !s.probing {
		filled, payload := g.appendRepair(now, s, frame)
		if payload == 0 {
			filled, payload = g.appendBroadcast(now, s, frame)
		}
		if payload > 0 {
			return filled, payload, wire.Airtime(len(filled), g.Rate), true
		}
	}
	frame, payload = s.Append(now, frame, maxFrame)
	return frame, payload, wire.Airtime(len(frame), cmp.Or(s.rate, wire.FullRate)), false
}

func (g *Group) each(set memberSet) iter.Seq[*Sender] {
	return func(yield func(*Sender) bool) {
		for ; set != 0; set &= set - 1 {
			if !yield(g.members[bits.TrailingZeros64(uint64(set))]) {
				return
			}
		}
	}
}

// noteOrder updates the group after s has planned a new order, and makes s a member if it
// is eligible.
func (g *Group) noteOrder(now time.Duration, s *Sender) {
	if s.broadcastArrivals.sent == 0 || now-s.measuredAt >= measurementLifetime {
		s.broadcastArrivals = arrivalCount{sent: 2 * minSample, arrived: 2 * minSample}
	}
	if s.bit != 0 {
		g.updateUnrepaired(now, s)
	}
	g.Expire(now)
	if s.bit == 0 && ^g.occupied != 0 && g.eligible(now, s) {
		i := bits.TrailingZeros64(uint64(^g.occupied))
		s.bit = 1 << i
		g.members[i] = s
		g.occupied |= s.bit
	}
}

// Expire removes the senders whose peers have left. Call it a few times a second.
func (g *Group) Expire(now time.Duration) {
	for s := range g.each(g.occupied) {
		if !g.eligible(now, s) {
			g.removeMember(s)
		}
	}
	g.unrepaired = slices.DeleteFunc(g.unrepaired, func(b broadcastRange) bool { return b.lacking == 0 })
	if g.occupied == 0 {
		g.unrepaired = nil
	}
}

func (g *Group) eligible(now time.Duration, s *Sender) bool {
	return g.Rate > 0 && len(s.spans) > 0 && s.Taking(now) && now-s.orderAt < memberTimeout && s.broadcastArrivals.ratio() >= minBroadcastArrivalRatio
}

func (g *Group) removeMember(s *Sender) {
	for i := range g.unrepaired {
		g.unrepaired[i].returnToSender(s)
		g.unrepaired[i].sentTo &^= s.bit
	}
	g.members[bits.TrailingZeros64(uint64(s.bit))] = nil
	g.occupied &^= s.bit
	s.bit = 0
}

// frameLimit returns the largest frame that every peer in set accepts.
func (g *Group) frameLimit(set memberSet) int {
	limit := math.MaxInt
	for s := range g.each(set) {
		limit = min(limit, s.maxFrame)
	}
	return limit
}

// sliceTime returns the airtime of one slice in a full frame, in nanoseconds.
func sliceTime(maxFrame int, rate float64) float64 {
	slices := maxSlices(maxFrame)
	return float64(wire.Airtime(frameSize(slices), rate)) / float64(slices)
}

// airtimeSaved returns the airtime, in nanoseconds, that is saved by not sending one slice
// separately to each peer in set. It allows for the broadcasts that each peer misses.
//
// charged is the sender whose turn the frame uses. Each peer's saving is capped at what a
// unicast by that sender would cost. Otherwise a slow peer would make a fast one spend its
// turns on slow broadcasts.
func (g *Group) airtimeSaved(set memberSet, charged *Sender) (total float64) {
	most := sliceTime(charged.maxFrame, max(charged.rate, g.Rate))
	for s := range g.each(set) {
		fraction := min(1, s.broadcastArrivals.ratio()/max(s.sizer.arrivalRatio(), minBroadcastArrivalRatio))
		total += float64(fraction) * min(most, sliceTime(s.maxFrame, s.rate))
	}
	return total
}

// wanting returns the members of set for which any slice of r is due.
func (g *Group) wanting(set memberSet, r sentRange) (found memberSet) {
	for s := range g.each(set) {
		if s.anyInState(r, sliceDue) {
			found |= s.bit
		}
	}
	return found
}

// appendBroadcast fills a frame with the next slices that are due for s, if broadcasting
// them saves airtime. Otherwise it adds nothing.
func (g *Group) appendBroadcast(now time.Duration, s *Sender, frame []byte) (_ []byte, payload int) {
	if g.occupied == s.bit || len(g.unrepaired) >= maxUnrepaired {
		return frame, 0
	}
	next, ok := s.findOrLoadNextDue()
	if !ok {
		return frame, 0
	}
	recipients := g.wanting(g.occupied, next)
	limit := g.frameLimit(recipients)
	if recipients == s.bit || g.airtimeSaved(recipients, s) <= sliceTime(limit, g.Rate) {
		return frame, 0
	}
	g.serial++
	size := sizeChoice{slices: maxSlices(limit)}
	f := frameBuilder{frame: frame, limit: min(limit, frameSize(size.slices)), size: size, first: -1, now: now, recipients: recipients}
	s.fill(&f)
	return f.frame, f.payload
}
