// Package group is the protocol of "NDN Over WiFi Direct" on one interface: it finds peers,
// settles who owns the group, and learns each peer's prefixes by probing it.
package group

import (
	"bytes"
	"context"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"broadside/internal/config"
	"broadside/internal/mode"
	"broadside/internal/mode/ndn/forward"
	"broadside/internal/mode/ndn/packet"
)

const (
	tick = 100 * time.Millisecond
	// Each piece of news is told in so many hellos, as a broadcast is never retried.
	helloRepeats, helloGap = 3, 250 * time.Millisecond
	// settleTime is how long a device listens before it chooses an owner.
	settleTime = 3 * helloGap
	newsDelay  = 2 * helloGap
	// heardLife is in discovery intervals.
	heardLife = 3
	// maxHello is in bytes. It saves searching every datagram for a hello's name.
	maxHello = 128
)

// Config is what a Group needs.
type Config struct {
	config.NDN // its Owner is this interface's
	Address    netip.Addr
	ID         uint32 // the device's, on all interfaces; never 0
	Forwarder  *forward.Forwarder
	Counters   *mode.Counters
	Broadcast  func(packet.Packet)
	// Connect makes the face to a peer.
	Connect func(netip.Addr) (_ *forward.Face, release func())
	// Met reports whether the radio has met somebody since it was last asked.
	Met func() bool
}

// A Group is this device's part in one. Only Run's goroutine touches the fields from election on.
type Group struct {
	Config
	hellos chan neighbour
	state  atomic.Pointer[State]

	election  election
	app       *forward.Face
	peers     map[netip.Addr]*peer
	strangers *rate.Limiter // of the probes of all that are no peer
	began     time.Time
	told      hello
	repeats   int
	asking    bool
	nextHello time.Time
	toldAt    time.Time
}

// A State is what `status` shows.
type State struct {
	Role  string       `json:"role"` // "owner" or "member"
	Owner netip.Addr   `json:"owner"`
	Peers []netip.Addr `json:"peers"`
}

// New returns a group of one.
func New(cfg Config) *Group {
	g := &Group{Config: cfg, hellos: make(chan neighbour, maxHeard), peers: map[netip.Addr]*peer{}, strangers: newPace(), repeats: helloRepeats, asking: true}
	g.election = election{self: cfg.Address, owner: cfg.Address, multiHop: cfg.MultiHop, maxPeers: cfg.MaxPeers, heard: map[netip.Addr]neighbour{}}
	if cfg.Owner.IsValid() {
		g.election.owner, g.election.fixed = cfg.Owner, true
	}
	g.show()
	return g
}

// State may be called at any time.
func (g *Group) State() State { return *g.state.Load() }

func (g *Group) addresses() []netip.Addr {
	return slices.SortedFunc(maps.Keys(g.peers), netip.Addr.Compare)
}

func (g *Group) show() {
	s := State{Role: "member", Owner: g.election.owner, Peers: append([]netip.Addr{}, g.addresses()...)}
	if s.Owner == g.Address {
		s.Role = "owner"
	}
	g.state.Store(&s)
}

// TakeHello reports whether a datagram is one. It may be called at any time.
func (g *Group) TakeHello(frame []byte, from netip.Addr) bool {
	if len(frame) > maxHello || !bytes.Contains(frame, []byte(helloPrefix)) {
		return false
	}
	p, err := new(packet.Link).Read(frame)
	if err != nil || p.Interest == nil || !p.Interest.Name.HasPrefix(helloPrefix) {
		return false
	}
	switch h, ok := parseHello(p.Interest.Name); {
	case p.Nack != 0: // this device's own, sent back by another kind of forwarder
	case !p.Interest.Name.HasPrefix(helloV1):
		g.Counters.Add("dropped_version", 1)
	case !ok:
		g.Counters.Add("malformed", 1)
	default:
		select {
		case g.hellos <- neighbour{hello: h, address: from}:
		default:
			g.Counters.Add("queue_full", 1)
		}
	}
	return true
}

// Run works until ctx ends, and then leaves nothing in the forwarder.
func (g *Group) Run(ctx context.Context) error {
	var inbox <-chan forward.Delivery
	g.app, inbox = g.Forwarder.AddApplication("probes")
	g.Forwarder.AddRoute(forward.Route{Prefix: Prefix.Join(g.Address.String()), Face: g.app})
	defer func() {
		for address := range g.peers {
			g.drop(address)
		}
		g.Forwarder.Remove(g.app)
	}()
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for g.began = time.Now(); ; {
		select {
		case <-ctx.Done():
			return nil
		case d := <-inbox:
			g.take(time.Now(), d)
		case n := <-g.hellos:
			g.hear(time.Now(), n)
		case <-ticker.C:
			g.review(time.Now())
		}
	}
}

func (g *Group) hear(now time.Time, n neighbour) {
	grown := n.members > g.election.heard[n.address].members
	if stranger := g.election.hear(now, n.address, n.hello); stranger || n.ask {
		g.repeats = max(g.repeats, 2)
	}
	if p := g.peers[n.address]; p != nil {
		// A group's new member is a new neighbour too. Its owner needs a moment to probe it.
		p.unconfirmed = false
		if grown && p.next.Sub(now) > newsDelay {
			p.next = now.Add(newsDelay)
		}
	}
}

func (g *Group) review(now time.Time) {
	e := &g.election
	e.forget(func(n neighbour) bool {
		return g.peers[n.address] == nil && now.Sub(n.at) > heardLife*g.DiscoveryInterval
	})
	if now.Sub(g.began) >= settleTime {
		e.decide(g.addresses())
	}
	for address, p := range g.peers {
		if n, known := e.heard[address]; known && !p.unconfirmed && !e.links(n) {
			g.drop(address)
		}
	}
	if e.owner != g.Address && g.peers[e.owner] == nil {
		if len(g.peers) == g.MaxPeers {
			g.drop(g.addresses()[0])
		}
		g.add(e.owner)
	}
	for _, n := range e.heard {
		if e.links(n) && (n.room > 0 || n.owner == g.Address) && g.peers[n.address] == nil && now.Sub(g.began) >= settleTime {
			g.add(n.address)
		}
	}
	g.greet(now)
	for _, p := range g.peers {
		g.probe(now, p)
	}
	g.show()
}

// greet is peer discovery. Besides the timer, news and a meeting on the radio set it off.
func (g *Group) greet(now time.Time) {
	h := g.election.me(g.addresses()).hello
	if g.Met() {
		g.repeats, g.asking = helloRepeats, true
	} else if h != g.told {
		g.told, g.repeats = h, helloRepeats
	}
	if now.Before(g.nextHello) && (g.repeats == 0 || now.Sub(g.toldAt) < helloGap) {
		return
	}
	h.ask, g.repeats, g.toldAt = g.asking, max(g.repeats-1, 0), now
	g.asking, g.nextHello = g.asking && g.repeats > 0, now.Add(g.DiscoveryInterval+rand.N(g.DiscoveryInterval/10))
	g.Broadcast(packet.Packet{Interest: packet.NewInterest(h.name(), 0)})
}
