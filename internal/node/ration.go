package node

import (
	"time"

	"broadside/internal/proto/timing"
	"broadside/internal/proto/wire"
)

// Addresses cost nothing, so what a peer may draw on depends on what it has done.
const (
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

// An account is what one peer has had of the ration.
type account struct {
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
	budget    timing.Budget
}

func (n *Node) reviewRation(now time.Duration) {
	r := &n.ration
	r.movers, r.backlog = 0, 0
	for _, p := range n.peers {
		p.counted = p.delivering(now) && len(p.fetches) > 0 || p.sender.Taking(now) && p.sender.Active(now)
		if p.counted {
			r.movers++
		}
		r.backlog += p.backlog()
	}
	r.favourite = nil
	if n.flood.on {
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
		return timing.Never
	case p.rivalled() && !p.earned(now):
		return n.ration.budget.Ready(rationCredit)
	}
	return 0
}

// charge notes such a frame.
func (p *peer) charge(now, airtime time.Duration) {
	p.replies = max(p.replies-1, 0)
	switch {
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
