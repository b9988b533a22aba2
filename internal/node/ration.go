package node

import (
	"cmp"
	"time"

	"broadside/internal/ask"
	"broadside/internal/wire"
)

// Addresses cost nothing, so what a peer may draw on depends on what it has done.
const (
	// deliveryLife is how long a good block speaks for its sender.
	deliveryLife = time.Second
	presenceGap  = 50 * time.Millisecond
	// resident is the presence of an address that has stayed for a moment.
	resident = 5
	// An honest peer may be slow, or have frames forged in its name. So a strike is
	// pardoned after a resident's presence, which doubles with each of the first maxPardons.
	maxPardons = 4

	// While files move, all other frames share one part in rationShare of the
	// channel, after a burst of 50 ms.
	rationShare  = 12
	rationCredit = 50 * time.Millisecond * rationShare
	// Outside it, unless in a flood, each peer has firstFrames, or its part of allFirstFrames.
	firstFrames, allFirstFrames = 96, 768
	// bytesPerFrame of content earn a peer one frame outside the ration, as does
	// each file.
	bytesPerFrame = 16 << 10

	// In a flood, each frame from a peer that moves no files earns it one in return.
	firstReplies, maxReplies = 2, 8

	// Once maxBacklog answers wait in all, a peer that moves no files may have only
	// leastBacklog.
	maxBacklog, leastBacklog = 1024, 4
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
	counted bool // in ration.movers
	replies int  // frames that it may be sent in a flood
	talked  int  // frames outside the ration
}

// A ration holds back the frames that could take the channel from a transfer.
type ration struct {
	movers int // at the last tick
	// favourite is, in a flood, the mover of the best standing. Takers may be made up
	// too, so only it is served in full.
	favourite *peer
	backlog   int // answers at the last tick, and requests since
	budget    ask.Budget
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

func (n *Node) reviewRation(now time.Duration) {
	r := &n.ration
	r.movers, r.backlog = 0, 0
	for _, p := range n.peers {
		if p.counted = p.delivering(now) && len(p.fetches) > 0 || p.sender.Taking(now) && p.sender.Active(now); p.counted {
			r.movers++
		}
		r.backlog += p.backlog()
	}
	if r.favourite = nil; n.flood.on {
		r.favourite = n.best(now, func(p *peer) bool { return p.counted })
	}
}

// outranked reports whether the peer's data must come out of the ration, however
// well it acknowledges.
func (p *peer) outranked(now time.Duration) bool {
	favourite := p.node.ration.favourite
	return favourite != nil && favourite != p && !p.delivering(now)
}

// rivalled reports whether files are moving with some other peer.
func (p *peer) rivalled() bool {
	return p.node.ration.movers > 1 || p.node.ration.movers == 1 && !p.counted
}

// earned reports whether the peer may have another frame outside the ration: to get
// a transfer going, or beside those that it has.
func (p *peer) earned(now time.Duration) bool {
	frames := 0
	if n := p.node; !n.flood.on && !p.sender.Sated() {
		frames = min(firstFrames, allFirstFrames/max(len(n.peers), 1))
	}
	if p.moving(now) {
		frames += int((p.received+p.sender.Sent())/bytesPerFrame) + p.files + p.sender.Blobs()
	}
	return p.talked < frames
}

// turnAt returns when the peer may be sent anything but orders and data that are
// known to be worth their airtime.
func (p *peer) turnAt(now time.Duration) time.Duration {
	switch n := p.node; {
	case n.flood.on && p.replies == 0 && !p.moving(now):
		return ask.Never
	case p.rivalled() && !p.earned(now):
		return n.ration.budget.Ready(rationCredit)
	}
	return 0
}

// charge notes such a frame.
func (p *peer) charge(now, airtime time.Duration) {
	switch p.replies = max(p.replies-1, 0); {
	case !p.rivalled():
	case p.earned(now):
		p.talked++
	default:
		p.node.ration.budget.Spend(now, airtime*rationShare)
	}
}

func (p *peer) backlog() int {
	return p.answers.Len() + p.session.Backlog() + len(p.certificates.lookups)
}

// admitRequest bounds the answers that wait for all peers together.
func (p *peer) admitRequest(now time.Duration) error {
	r := &p.node.ration
	if r.backlog >= maxBacklog && p.backlog() >= leastBacklog && !p.moving(now) {
		return wire.ErrBusy
	}
	r.backlog++
	return nil
}
