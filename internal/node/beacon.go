package node

import (
	"time"

	"broadside/discovery"
	"broadside/internal/ask"
	"broadside/internal/wire"
	"broadside/rawlink"
)

const (
	// A hello is a beacon sent to one peer. Each broadcast from a peer that has not
	// answered yet earns it a few.
	helloTries    = 6
	helloInterval = 4 * time.Millisecond
	// All hellos together are held to 500 a second, after a first 100.
	helloCost   = 2 * time.Millisecond
	helloCredit = 200 * time.Millisecond
	helloSize   = 40 // at least the size of a beacon's body

	// changeDelay gathers a burst of changes into one early beacon.
	changeDelay = 20 * time.Millisecond
)

type beaconClock struct {
	next, last time.Duration
	hellos     ask.Budget
}

// soon brings the next beacon forward, since it will say something new.
func (c *beaconClock) soon(now time.Duration) {
	c.next = min(c.next, max(now+changeDelay, c.last+tickInterval))
}

type hello struct {
	contact uint16 // ours, for this contact
	theirs  uint16
	asked   bool // the peer wants one
	sent    bool
	left    int
	next    time.Duration
}

func (n *Node) beacon() discovery.Beacon {
	return discovery.Beacon{Summary: n.finder.Summary(), Trust: n.library.trustHash, MaxFrame: uint16(n.cfg.MaxFrame)}
}

func (n *Node) appendBroadcast(now time.Duration, frame []byte) []byte {
	busy := n.countPeers(func(p *peer) bool { return p.busy(now) }) > 0
	interval := discovery.BeaconInterval(len(n.peers), busy, n.cfg.Random.Float64())
	n.beacons.last, n.beacons.next = now, now+interval
	return n.beacon().Append(frame)
}

func (p *peer) handleBeacon(now time.Duration, body []byte) error {
	b, err := discovery.ParseBeacon(body)
	if err != nil {
		return err
	}
	p.beacon, p.hasBeacon = b, true
	p.maxFrame = rawlink.Agree(p.node.cfg.MaxFrame, int(b.MaxFrame))
	p.session.Heard(b.Summary)
	p.offersDue = len(p.offers) > 0
	if b.Contact == 0 {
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
// device has needs no greeting, which keeps a crowd quiet.
func (p *peer) helloDeadline() time.Duration {
	n := p.node
	switch {
	case p.hello.asked:
		return n.beacons.hellos.Ready(helloCredit)
	case p.established() || p.hello.left == 0,
		p.hasBeacon && p.beacon.Summary == n.finder.Summary() && p.beacon.Trust == n.library.trustHash:
		return ask.Never
	}
	return max(p.hello.next, n.beacons.hellos.Ready(helloCredit))
}

func (p *peer) appendHello(now time.Duration, frame []byte) []byte {
	if p.helloDeadline() > now || !wire.Fits(frame, helloSize) {
		return frame
	}
	p.node.beacons.hellos.Spend(now, helloCost)
	p.hello.asked, p.hello.left, p.hello.next = false, max(p.hello.left-1, 0), now+helloInterval
	p.hello.sent = true
	b := p.node.beacon()
	b.Contact, b.Ask = p.hello.contact, !p.established()
	return b.Append(frame)
}
