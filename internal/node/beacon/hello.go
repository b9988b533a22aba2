package beacon

import (
	"time"

	"broadside/discovery"
	"broadside/internal/proto/timing"
	"broadside/internal/proto/wire"
)

// A hello is a beacon that is sent to one peer.
const (
	// Each broadcast from a peer that has not answered yet earns it helloTries hellos. The
	// pause between them starts at helloInterval, and doubles.
	helloTries    = 6
	helloInterval = 4 * time.Millisecond
	// In a crowd an answer is more likely to be queued than lost, so the pause is longer.
	crowdHelloInterval = 40 * time.Millisecond

	// All hellos together are held to 500 a second, after a first 100. In a flood, invented
	// addresses would use that up, so admission control limits them instead.
	helloCost   = 2 * time.Millisecond
	helloCredit = 200 * time.Millisecond

	// First hellos are sent one at a time, with a wait of up to answerTime for each answer. Among
	// a few peers that costs nothing. When a crowd meets, the answers are slow, and the delay
	// leaves time to count the crowd before greeting all of it.
	answerTime = 80 * time.Millisecond
)

type helloState struct {
	ours, theirs uint16 // each side's number for this contact
	requested    bool   // the peer has asked for a hello
	sent         bool
	triesLeft    int
	next         time.Duration
}

// firstHello is the last peer that this device was the first to greet.
type firstHello struct {
	peer *Peer
	at   time.Duration
}

func (p *Peer) handleHello(b discovery.Beacon) {
	if p.hello.theirs != 0 && p.hello.theirs != b.Contact {
		p.deps.Session.Forgotten() // The peer has restarted, or had taken this device for gone.
	}
	p.hearsUs = true
	p.hello.theirs = b.Contact
	p.hello.requested = p.hello.requested || b.Ask
}

// Greeted reports whether the peer has been sent a hello.
func (p *Peer) Greeted() bool { return p.hello.sent }

// HelloDeadline returns when to greet the peer. A peer that has just what this device has
// needs no greeting. In a crowd, only the side that has something to ask greets.
func (p *Peer) HelloDeadline() time.Duration {
	s := p.sender
	switch {
	case p.hello.requested && s.cfg.Flooded():
		return 0
	case p.hello.requested:
		return s.hellos.Ready(helloCredit)
	case p.Established() || p.hello.triesLeft == 0 || p.dormant || p.hasSameHashes():
		return timing.Never
	case s.cfg.Flooded():
		return p.hello.next
	}
	at := max(p.hello.next, s.hellos.Ready(helloCredit))
	if !p.hasBeacon {
		return at
	}
	crowd := s.cfg.Inventory.Crowd()
	at = max(at, p.firstHelloAt(crowd))
	if !crowd.Dense() {
		return at
	}
	return max(at, p.deps.Session.GreetingDeadline(p.deps.HasRequests()))
}

func (p *Peer) hasSameHashes() bool {
	inventory := p.sender.cfg.Inventory
	return p.hasBeacon && p.latest.Summary == inventory.Summary() && p.latest.Trust == inventory.TrustHash()
}

// firstHelloAt spreads out the greetings of devices that meet at the same moment.
func (p *Peer) firstHelloAt(crowd discovery.Crowd) time.Duration {
	last := p.sender.lastFirstHello
	switch {
	case crowd.Dense() && !p.latest.Settled:
		return p.sender.crowd.firstHelloAt(crowd)
	case !p.hello.sent && last.peer != nil && !last.peer.Established():
		return last.at + answerTime
	}
	return 0
}

// AppendHello adds a hello to a frame for the peer, if one is due and fits.
func (p *Peer) AppendHello(now time.Duration, frame []byte) []byte {
	if p.HelloDeadline() > now || !wire.Fits(frame, wire.BeaconRoom) {
		return frame
	}
	s, h := p.sender, &p.hello
	if !s.cfg.Flooded() {
		s.hellos.Spend(now, helloCost)
	}
	h.next = now + helloInterval<<(helloTries-h.triesLeft)
	if s.cfg.Inventory.Crowd().Dense() {
		h.next = now + crowdHelloInterval
	}
	if !h.requested {
		p.deps.Session.Greeted(now)
		if !h.sent {
			s.lastFirstHello = firstHello{p, now}
		}
	}
	h.requested, h.sent = false, true
	h.triesLeft = max(h.triesLeft-1, 0)
	b := s.Beacon()
	b.Contact, b.Ask = h.ours, !p.Established()
	return b.Append(frame)
}
