package node

import (
	"cmp"
	"slices"
	"time"

	"broadside/bulk"
	"broadside/certs"
	"broadside/discovery"
	"broadside/internal/proto/retry"
	"broadside/internal/proto/wire"
	"broadside/rawlink"
)

const (
	maxPeers = 256
	// shunTime is how long nothing is fetched from a peer that sent a forgery.
	// It is short, because anyone can send in another's name.
	shunTime = time.Second
)

// A peer is a neighbour for the length of one contact.
type peer struct {
	node           *Node
	addr           rawlink.Addr
	name           string // as Config.Name gave it, or empty
	maxFrame       int
	metAt, heardAt time.Duration
	gone           bool
	standing
	account

	beacon    discovery.Beacon // its latest
	hasBeacon bool
	answered  bool // it has sent to this device alone, so it hears us
	hello     hello

	session      *discovery.Session
	receiver     *bulk.Receiver
	sender       *bulk.Sender
	starved      bool          // the sender waits for the disk, or for other peers' orders
	airtime      time.Duration // of its turns, on the clock of turns
	answers      wire.Outbox
	providers    providerReader
	certificates certificateQueue

	offers       offerQueue
	offersDue    bool    // takeOffers may have something to do
	parked       []offer // of files that are being fetched already
	fetches      []*fetch
	shunnedUntil time.Duration
	pace         pace
	share        share
	follows      certs.FileID // the last file of which it asked for a part

	received uint64
	files    int
	signal   int // the strongest, in dBm; 0 if unknown
}

// meet makes a peer of a stranger, or returns nil. In a flood it must have answered
// the roll.
func (n *Node) meet(now time.Duration, addr rawlink.Addr, answered bool) *peer {
	if len(n.peers) == maxPeers && !n.flood.on {
		n.beginFlood(now)
	}
	if n.flood.on {
		n.flood.prolong(now)
		if !answered {
			n.counters.Dropped["unproven_address"]++
			n.call(call{addr: addr, token: n.flood.token(addr)})
			return nil
		}
	}
	if len(n.peers) == maxPeers && !n.makeWay(now) {
		n.counters.Dropped["too_many_peers"]++
		return nil
	}
	random := func() uint16 { return uint16(n.cfg.Random.Uint32()) }
	p := &peer{node: n, addr: addr, maxFrame: rawlink.MinFrame, metAt: now, account: account{replies: firstReplies}}
	if n.cfg.Name != nil {
		p.name = n.cfg.Name(addr)
	}
	p.hello = hello{contact: random() | 1, left: helloTries}
	p.session = n.finder.NewSession(now, n.cfg.Addr, addr, n.cfg.Random, p.offer)
	p.receiver = bulk.NewReceiver((*sink)(p), &n.discards, random())
	p.sender = bulk.NewSender(&n.chunks, random())
	p.providers.requests = retry.NewTable[string](random())
	p.certificates.requests = retry.NewTable[offer](random())
	n.peers, n.byAddr[addr] = append(n.peers, p), p
	n.census(now)
	n.counters.Contacts++
	if n.cfg.Contact != nil {
		n.cfg.Contact(p.contact(now), false)
	}
	return p
}

func (p *peer) String() string {
	if p.name != "" {
		return p.name
	}
	return p.addr.String()
}

func (p *peer) congested() bool { return p.node.cfg.Congested != nil && p.node.cfg.Congested(p.addr) }

// established reports whether each side has heard the other. Until then the
// peer is asked nothing, so a made-up address draws only a few short frames.
func (p *peer) established() bool { return p.hasBeacon && p.answered }

// busy reports whether files are moving, or about to, in either direction.
func (p *peer) busy(now time.Duration) bool {
	return len(p.fetches)+len(p.offers)+len(p.parked)+len(p.certificates.asked) > 0 || p.sender.Active(now)
}

func (n *Node) countPeers(counts func(*peer) bool) (count int) {
	for _, p := range n.peers {
		if counts(p) {
			count++
		}
	}
	return count
}

func (n *Node) expirePeers(now time.Duration) {
	for i := len(n.peers) - 1; i >= 0; i-- {
		if n.peers[i].expired(now) {
			n.forget(now, n.peers[i])
		}
	}
}

func (n *Node) forget(now time.Duration, p *peer) {
	p.gone = true
	p.abandon()
	delete(n.byAddr, p.addr)
	n.peers = slices.DeleteFunc(n.peers, func(other *peer) bool { return other == p })
	n.census(now)
	n.noteEnd(now, p)
}

// shun gives up on a peer's offers for a moment.
func (p *peer) shun(now time.Duration) {
	p.shunnedUntil = now + shunTime
	p.strike(now)
	p.abandon()
}

// abandon leaves to other peers all that this one was to deliver.
func (p *peer) abandon() {
	p.node.offers -= len(p.offers)
	p.offers, p.parked = nil, nil
	for len(p.fetches) > 0 {
		p.node.release(p.fetches[0])
	}
}

// rate returns that of frames to the peer in Mbit/s, or 0 if the card cannot say.
func (p *peer) rate() float64 {
	if p.node.cfg.SendRate == nil {
		return 0
	}
	return p.node.cfg.SendRate(p.addr)
}

// nameOf returns what people are to see of an address.
func (n *Node) nameOf(addr rawlink.Addr) string {
	if n.cfg.Name == nil {
		return addr.String()
	}
	return cmp.Or(n.cfg.Name(addr), addr.String())
}
