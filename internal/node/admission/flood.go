package admission

// A flood is more addresses than can be real. This file alone decides when one begins
// and ends. It begins in one of three ways:
//
//   - A stranger comes while the table of peers is full.
//   - Too many peers are suspects.
//   - A crowd does not answer challenges (see crowdcheck.go).
//
// While it lasts, a stranger must answer a challenge to become a peer.

import (
	"time"

	"broadside/discovery"
	"broadside/internal/node/monitor"
	"broadside/internal/proto/timing"
)

const (
	// A peer is a suspect if it is penalized, or if it was heard for less than
	// briefContact and then not for longSilence, which is several of a crowd's beacons.
	briefContact, longSilence = time.Second, 4 * time.Second
	// maxSuspects is how many suspects make a flood.
	maxSuspects = 16

	// Each frame from a stranger, and each penalty, adds floodExtension to a flood, up to
	// maxFloodTail from now. So a flood lasts while there are over four of those a second.
	floodExtension = 250 * time.Millisecond
	maxFloodTail   = 5 * time.Second
)

type floodState struct {
	active    bool
	remaining timing.TokenBucket // its debt is the time until the flood ends
}

func (f *floodState) extend(now time.Duration) {
	f.remaining.Spend(now, floodExtension)
	f.remaining.Cap(now, maxFloodTail)
}

// Flooded reports whether there is a flood.
func (c *Controller) Flooded() bool { return c.flood.active }

// noteStranger begins or extends a flood, if a frame from a stranger is a sign of one.
func (c *Controller) noteStranger(now time.Duration) (evict Eviction) {
	if len(c.peers) == maxPeers && !c.flood.active {
		evict = c.beginFlood(now)
	}
	if c.flood.active {
		c.flood.extend(now)
	}
	return evict
}

// ReviewFlood ends a flood that is over, or begins one. Call it at each tick.
func (c *Controller) ReviewFlood(now time.Duration, crowd discovery.Crowd) Eviction {
	if c.flood.active {
		c.flood.active = now < c.flood.remaining.Ready(0)
		return Eviction{}
	}
	if c.countSuspects(now) >= maxSuspects {
		return c.beginFlood(now)
	}
	crowdIsInvented := c.advanceCrowdCheck(now, crowd)
	if crowdIsInvented {
		return c.beginFlood(now)
	}
	return Eviction{}
}

func (c *Controller) countSuspects(now time.Duration) (suspects int) {
	for _, p := range c.peers {
		if p.penalized || p.heardAt-p.metAt < briefContact && now-p.heardAt >= longSilence {
			suspects++
		}
	}
	return suspects
}

// beginFlood keeps only the peers that transfer files. Any other peer that is real is
// back within a beacon.
func (c *Controller) beginFlood(now time.Duration) Eviction {
	c.flood, c.crowdCheck = floodState{active: true}, crowdCheck{}
	c.flood.remaining.Spend(now, maxFloodTail)
	c.challenges.secret = c.random.Uint64()
	evict := Eviction{FloodBegan: true}
	for _, p := range c.peers {
		if !p.Transferring(now) {
			c.monitor.CountDrop(monitor.DisplacedPeer)
			evict.Peers = append(evict.Peers, p.addr)
		}
	}
	return evict
}
