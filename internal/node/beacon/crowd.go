package beacon

import (
	"time"

	"broadside/discovery"
	"broadside/internal/proto/wire"
)

const (
	// settleTime is how long a device counts as new to a crowd.
	settleTime = 3 * time.Second
	// When a crowd meets, its first greetings are spread over helloSpread for each device.
	helloSpread = 28 * time.Millisecond
	// crowdTimeout is longer than a run of lost beacons at a crowd's slow rate.
	crowdTimeout = 12 * time.Second
	// A change to this device's files makes it unsettled again, unless a download was under way
	// within downloadGrace before. The whole crowd gets a downloaded file at the same time, so
	// that is no news.
	downloadGrace = 10 * time.Second
)

// crowdState is this device's own place in a crowd.
type crowdState struct {
	joinedAt    time.Duration
	helloJitter float64 // from 0 to 1, drawn on joining
	// unsettledSince is when the device joined the crowd, or last imported a file.
	unsettledSince time.Duration
	summary        discovery.Summary // at the last count
	downloadUntil  time.Duration     // until then, a change of summary is taken to come from a download
}

// firstHelloAt returns when this device may greet the others that are new to the crowd.
func (c *crowdState) firstHelloAt(crowd discovery.Crowd) time.Duration {
	return c.joinedAt + time.Duration(c.helloJitter*float64(crowd.Unsettled)*float64(helloSpread))
}

// NoteDownload says that a file is coming from a neighbour, so that its arrival does not make this
// device unsettled, as an import does.
func (s *Sender) NoteDownload(now time.Duration) { s.crowd.downloadUntil = now + downloadGrace }

// CountCrowd tells discovery who is in range, and adapts the rate of beacons to that.
// Call it at each tick, and when a peer has come or gone.
func (s *Sender) CountCrowd(now time.Duration) {
	own, inventory := &s.crowd, s.cfg.Inventory
	was, crowd, summary := inventory.Crowd(), s.countPeers(), inventory.Summary()
	if !was.Dense() || summary != own.summary && now >= own.downloadUntil {
		own.unsettledSince = now
	}
	own.summary = summary
	if crowd.Dense() && !was.Dense() {
		own.joinedAt, own.helloJitter = now, s.cfg.Random.Float64()
	}
	crowd.Settled = crowd.Dense() && now-own.unsettledSince >= settleTime
	inventory.SetCrowd(now, crowd)
	s.adaptInterval(now, was, crowd)
}

func (s *Sender) countPeers() (crowd discovery.Crowd) {
	if s.cfg.Flooded() {
		// Invented addresses must not slow this device down, as a real crowd would.
		return discovery.Crowd{Neighbours: 1, Unsettled: 1, Flooded: true}
	}
	for _, p := range s.peers {
		if p.dormant {
			continue
		}
		crowd.Neighbours++
		if !p.latest.Settled {
			crowd.Unsettled++
		}
	}
	return crowd
}

// adaptInterval announces that the device has news, or puts the next beacon off if the
// crowd has grown.
func (s *Sender) adaptInterval(now time.Duration, was, crowd discovery.Crowd) {
	mean := discovery.BeaconInterval(crowd, false, 0.5)
	s.gap = mean * 3 / 4
	longer := mean - discovery.BeaconInterval(was, false, 0.5)
	switch {
	case was.Settled && !crowd.Settled:
		s.Announce(now)
	case crowd.Dense() && longer > 0 && !s.broughtForward:
		s.next = max(s.next, min(s.next+longer, s.last+mean))
	}
}

// A SilenceResult is what a peer's silence means.
type SilenceResult int

const (
	// Unchanged needs no action.
	Unchanged SilenceResult = iota
	// BecameDormant is for a peer in a crowd, where silence may be only a few lost beacons.
	// A dormant peer is not counted and is asked nothing until it is heard again, but what
	// is known of it is kept.
	BecameDormant
	// Gone ends the contact.
	Gone
)

// NoteSilence takes the time for which the peer has not been heard, and marks it as dormant or
// awake. Call it at each tick.
func (p *Peer) NoteSilence(silence time.Duration) SilenceResult {
	switch {
	case silence < wire.PeerTimeout:
		p.dormant = false
		return Unchanged
	case p.dormant && silence < crowdTimeout:
		return Unchanged
	case p.dormant, !p.sender.cfg.Inventory.Crowd().Dense() && !p.latest.Settled:
		return Gone
	}
	p.hasBeacon, p.dormant = false, true
	return BecameDormant
}

// Dormant reports whether the peer has become dormant and has not been heard since.
func (p *Peer) Dormant() bool { return p.dormant }
