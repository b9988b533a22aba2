package node

import (
	"slices"
	"time"

	"broadside/internal/proto/timing"
)

const (
	// A fleeting peer was heard for a moment, and then not for several of a crowd's beacons.
	fleetingLife, fleetingSilence = time.Second, 4 * time.Second
	// maxSuspects is how many fleeting or struck peers make a flood.
	maxSuspects = 16

	// A flood lasts while over four frames a second come from strangers or liars, and at
	// most floodLife longer.
	strangerCost = 250 * time.Millisecond
	floodLife    = 5 * time.Second
)

// A flood is more addresses than can be real. While it lasts a stranger must answer
// the roll to become a peer, and peers are not taken for a crowd.
type flood struct {
	on     bool
	until  timing.Budget
	secret uint64 // behind the roll's tokens
}

func (f *flood) prolong(now time.Duration) {
	f.until.Spend(now, strangerCost)
	f.until.Cap(now, floodLife)
}

// beginFlood keeps only the peers that move files. Any other that is real is back
// within a beacon.
func (n *Node) beginFlood(now time.Duration) {
	n.flood, n.probe = flood{on: true, secret: n.cfg.Random.Uint64()}, probe{}
	n.flood.until.Spend(now, floodLife)
	for _, p := range slices.Clone(n.peers) {
		if !p.moving(now) {
			n.counters.Dropped["displaced_peer"]++
			n.forget(now, p)
		}
	}
	n.beacons.next = now
}

func (n *Node) reviewFlood(now time.Duration) {
	if n.flood.on {
		n.flood.on = now < n.flood.until.Ready(0)
		return
	}
	suspects := n.countPeers(func(p *peer) bool {
		return p.struck || p.heardAt-p.metAt < fleetingLife && now-p.heardAt >= fleetingSilence
	})
	if suspects >= maxSuspects || n.crowdIsFalse(now) {
		n.beginFlood(now)
	}
}

// makeWay forgets the peer that is least likely to be missed, and reports whether
// there was one.
func (n *Node) makeWay(now time.Duration) bool {
	var worst *peer
	for _, p := range n.peers {
		if !p.moving(now) && (worst == nil || p.struck && !worst.struck || p.struck == worst.struck && p.heardAt < worst.heardAt) {
			worst = p
		}
	}
	if worst != nil {
		n.counters.Dropped["displaced_peer"]++
		n.forget(now, worst)
	}
	return worst != nil
}
