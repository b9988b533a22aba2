package node

import (
	"time"

	"broadside/discovery"
	"broadside/internal/proto/timing"
	"broadside/internal/proto/wire"
	"broadside/rawlink"
)

const (
	// A hello is a beacon sent to one peer. Each broadcast from a peer that has not
	// answered yet earns it a few.
	helloTries    = 6
	helloInterval = 4 * time.Millisecond
	// In a crowd an answer is more likely to be queued than lost.
	crowdHelloInterval = 40 * time.Millisecond
	// All hellos together are held to 500 a second, after a first 100.
	helloCost   = 2 * time.Millisecond
	helloCredit = 200 * time.Millisecond
	helloSize   = 40 // at least wire.BeaconSize

	// changeDelay gathers a burst of changes into one early beacon.
	changeDelay = 20 * time.Millisecond
)

type beaconClock struct {
	next, last time.Duration
	gap        time.Duration // the least between two beacons in a crowd
	early      bool          // the next has news
	hellos     timing.Budget
	stay       stay
}

// soon brings the next beacon forward, since it will say something new.
func (c *beaconClock) soon(now time.Duration) {
	c.next, c.early = min(c.next, max(now+changeDelay, c.last+max(c.gap, tickInterval))), true
}

type hello struct {
	contact uint16 // ours, for this contact
	theirs  uint16
	asked   bool // the peer wants one
	sent    bool
	dormant bool // see expired
	left    int
	next    time.Duration
}

func (n *Node) beacon() discovery.Beacon {
	return discovery.Beacon{
		Summary: n.finder.Summary(), Trust: n.library.trustHash, MaxFrame: uint16(n.cfg.MaxFrame), Settled: n.finder.Crowd().Settled,
	}
}

func (n *Node) appendBroadcast(now time.Duration, frame []byte) []byte {
	busy := n.countPeers(func(p *peer) bool { return p.busy(now) }) > 0
	interval := discovery.BeaconInterval(n.finder.Crowd(), busy, n.cfg.Random.Float64())
	n.beacons.last, n.beacons.next, n.beacons.early = now, now+interval, false
	return n.beacon().Append(frame)
}

func (p *peer) handleBeacon(now time.Duration, body []byte) error {
	b, err := discovery.ParseBeacon(body)
	if err != nil {
		return err
	}
	recount := !p.hasBeacon || b.Settled != p.beacon.Settled
	p.beacon, p.hasBeacon, p.hello.dormant = b, true, false
	if recount {
		p.node.census(now)
	}
	p.maxFrame = rawlink.Agree(p.node.cfg.MaxFrame, int(b.MaxFrame))
	p.session.Heard(b)
	p.offersDue = len(p.offers) > 0
	if b.Contact == 0 {
		p.notePresence(now)
		p.hello.left, p.hello.next = helloTries, now
		return nil
	}
	if p.hello.theirs != 0 && p.hello.theirs != b.Contact {
		p.session.Forgotten()
	}
	p.answered, p.hello.theirs, p.hello.asked = true, b.Contact, p.hello.asked || b.Ask
	return nil
}

// helloDeadline returns when to greet the peer. One that has just what this
// device has needs no greeting, and in a crowd only the side that has something
// to ask greets.
func (p *peer) helloDeadline() time.Duration {
	n := p.node
	switch {
	case p.hello.asked && n.flood.on:
		return 0
	case p.hello.asked:
		return n.beacons.hellos.Ready(helloCredit)
	case p.established() || p.hello.left == 0 || p.hello.dormant,
		p.hasBeacon && p.beacon.Summary == n.finder.Summary() && p.beacon.Trust == n.library.trustHash:
		return timing.Never
	case n.flood.on:
		return p.hello.next
	}
	at := max(p.hello.next, n.beacons.hellos.Ready(helloCredit))
	if !p.hasBeacon {
		return at
	}
	at = max(at, n.beacons.stay.firstHello(n.finder.Crowd(), p))
	if !n.finder.Crowd().Dense() {
		return at
	}
	return max(at, p.session.GreetingDeadline(!p.trustSettled() || len(p.offers) > 0))
}

func (p *peer) appendHello(now time.Duration, frame []byte) []byte {
	if p.helloDeadline() > now || !wire.Fits(frame, helloSize) {
		return frame
	}
	if !p.node.flood.on {
		p.node.beacons.hellos.Spend(now, helloCost)
	}
	p.hello.next = now + helloInterval<<(helloTries-p.hello.left)
	if p.node.finder.Crowd().Dense() {
		p.hello.next = now + crowdHelloInterval
	}
	if !p.hello.asked {
		p.session.Greeted(now)
	}
	if s := &p.node.beacons.stay; !p.hello.asked && !p.hello.sent {
		s.greeted, s.greetedAt = p, now
	}
	p.hello.asked, p.hello.left = false, max(p.hello.left-1, 0)
	p.hello.sent = true
	b := p.node.beacon()
	b.Contact, b.Ask = p.hello.contact, !p.established()
	return b.Append(frame)
}
