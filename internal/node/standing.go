package node

import (
	"cmp"
	"time"
)

const (
	// deliveryLife is how long a good block speaks for its sender.
	deliveryLife = time.Second
	presenceGap  = 50 * time.Millisecond
	// resident is the presence of an address that has stayed for a moment.
	resident = 5
	// An honest peer may be slow, or have frames forged in its name. So a strike is
	// pardoned after a resident's presence, which doubles with each of the first maxPardons.
	maxPardons = 4
)

// A standing is what a peer has done in this contact.
type standing struct {
	deliversUntil time.Duration
	presence      int // broadcast beacons since its last strike, at least presenceGap apart
	presentAt     time.Duration
	// struck is set by a forgery, or an offer that was not honoured, until a good block
	// or a pardon.
	struck  bool
	pardons int
}

func (p *peer) delivering(now time.Duration) bool { return now < p.deliversUntil }

// moving reports whether content is really going to or from the peer.
func (p *peer) moving(now time.Duration) bool { return p.delivering(now) || p.sender.Taking(now) }

// compareStanding puts first the peer that is more likely to be real. The last
// resort is their presence, which takes both time and airtime to build up.
func compareStanding(now time.Duration, a, b *peer) int {
	return cmp.Or(
		trueFirst(!a.struck, !b.struck), trueFirst(a.moving(now), b.moving(now)), cmp.Compare(b.presence, a.presence),
	)
}

func (p *peer) notePresence(now time.Duration) {
	if now >= p.presentAt+presenceGap {
		p.presence, p.presentAt = p.presence+1, now
	}
	if p.struck && p.presence >= resident<<p.pardons {
		p.struck, p.pardons = false, min(p.pardons+1, maxPardons)
	}
}

func (p *peer) strike(now time.Duration) {
	p.struck, p.presence = true, 0
	p.node.flood.prolong(now)
}

// credible reports whether the peer is worth trying in place of another.
func (p *peer) credible() bool { return !p.node.flood.on || !p.struck && p.presence >= resident }

func trueFirst(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return -1
	}
	return 1
}

// best returns the peer of the highest standing among those that qualify, or nil.
func (n *Node) best(now time.Duration, qualifies func(*peer) bool) (best *peer) {
	for _, p := range n.peers {
		if (best == nil || compareStanding(now, p, best) < 0) && qualifies(p) {
			best = p
		}
	}
	return best
}
