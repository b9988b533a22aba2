// Package scheduler decides which peer is served next when several wait for the same
// thing: a frame on the air, a certificate lookup or a signature check. It keeps no
// peers and knows nothing of what they wait for.
package scheduler

import "time"

// A Reputation is the evidence, from this contact alone, that a peer is real and useful.
type Reputation struct {
	// Penalized means that the peer has recently sent a forgery or broken an offer.
	Penalized bool
	// Transferring means that content is really going to or coming from the peer.
	Transferring bool
	// Beacons counts the peer's beacons. It takes both time and airtime to build up.
	Beacons int
}

// Better reports whether r deserves to be served before other.
func (r Reputation) Better(other Reputation) bool {
	switch {
	case r.Penalized != other.Penalized:
		return other.Penalized
	case r.Transferring != other.Transferring:
		return r.Transferring
	}
	return r.Beacons > other.Beacons
}

// A Peer is any part's state for one peer.
type Peer interface {
	Reputation(now time.Duration) Reputation
}

// Best returns the peer with the best reputation among those that qualify, or the
// zero value if none does. Of equals it takes the first. It asks only about peers that
// are better than the best so far.
func Best[P Peer](now time.Duration, peers []P, qualifies func(P) bool) (best P) {
	var bestSoFar Reputation
	found := false
	for _, p := range peers {
		if r := p.Reputation(now); (!found || r.Better(bestSoFar)) && qualifies(p) {
			best, bestSoFar, found = p, r, true
		}
	}
	return best
}

// A Scheduler gives turns in round-robin order, so that no peer starves. It can give
// every second turn to the peer with the best reputation instead, so that a real peer
// need not wait behind hundreds of invented ones. The zero value is ready for use.
type Scheduler[P Peer] struct {
	last         int // the index of the peer that had the last round-robin turn
	byReputation bool
}

// Alternate switches between a turn by reputation and a round-robin turn. If enabled is
// false, the next turn is a round-robin turn in any case.
func (s *Scheduler[P]) Alternate(enabled bool) { s.byReputation = enabled && !s.byReputation }

// ByReputation reports whether this turn goes by reputation.
func (s *Scheduler[P]) ByReputation() bool { return s.byReputation }

// Rotate moves the round robin on by one peer, and returns that peer.
func (s *Scheduler[P]) Rotate(peers []P) P {
	s.last = (s.last + 1) % len(peers)
	return peers[s.last]
}

// Pick returns the waiting peer whose turn it is, or the zero value if none waits.
func (s *Scheduler[P]) Pick(now time.Duration, peers []P, waits func(P) bool) (none P) {
	if s.byReputation {
		return Best(now, peers, waits)
	}
	for range peers {
		p := s.Rotate(peers)
		if waits(p) {
			return p
		}
	}
	return none
}
