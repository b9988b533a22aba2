// Package group implements the protocol of "NDN Over WiFi Direct" on one interface. It finds peers,
// elects the owner of the group, and learns each peer's prefixes by probing it. It opens no socket
// itself.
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
	// Each change is announced in helloRepeats hellos, helloGap apart, because the radio never
	// retries a broadcast.
	helloRepeats, helloGap = 3, 250 * time.Millisecond
	// settleTime is how long a device listens before it chooses an owner.
	settleTime = 3 * helloGap
	// reprobeDelay is how soon an owner is probed again when its group may have grown.
	reprobeDelay = 2 * helloGap
	// neighbourExpiryIntervals is the number of discovery intervals after which a silent neighbour
	// is forgotten.
	neighbourExpiryIntervals = 3
	// maxHello is the size of the largest hello, in bytes. Larger datagrams need not be searched
	// for a hello's name.
	maxHello = 128
)

// Config is what a Group needs.
type Config struct {
	config.NDN // Owner must be the owner on this interface, or zero
	Address    netip.Addr
	ID         uint32 // the device's id, which is the same on all interfaces and never 0
	Forwarder  *forward.Forwarder
	Counters   *mode.Counters
	Broadcast  func(packet.Packet)
	// Connect creates the face to a peer.
	Connect func(netip.Addr) (_ *forward.Face, release func())
	// HasNewNeighbour reports whether the radio has found a new neighbour since the last call.
	HasNewNeighbour func() bool
}

// A Group is this device's view of the group on one interface.
type Group struct {
	Config
	hellos chan neighbour
	state  atomic.Pointer[State]

	// Only the goroutine of Run may use the fields below.
	election          election
	app               *forward.Face
	peers             map[netip.Addr]*peer
	nonPeerProbeLimit *rate.Limiter // one rate limit for the probes of all devices that are not peers
	began             time.Time
	lastHello         hello
	repeatsLeft       int
	wantReplies       bool
	nextHello         time.Time
	lastHelloAt       time.Time
}

// A State is what `status` shows of a group.
type State struct {
	Role  string       `json:"role"` // "owner" or "member"
	Owner netip.Addr   `json:"owner"`
	Peers []netip.Addr `json:"peers"`
}

// New returns a Group that has only this device.
func New(cfg Config) *Group {
	g := &Group{Config: cfg, hellos: make(chan neighbour, maxNeighbours), peers: map[netip.Addr]*peer{}, nonPeerProbeLimit: newProbeLimiter(), repeatsLeft: helloRepeats, wantReplies: true}
	g.election = election{self: cfg.Address, owner: cfg.Address, multiHop: cfg.MultiHop, maxPeers: cfg.MaxPeers, neighbours: map[netip.Addr]neighbour{}}
	if cfg.Owner.IsValid() {
		g.election.owner, g.election.fixed = cfg.Owner, true
	}
	g.publishState()
	return g
}

// State returns the current state. It is safe for concurrent use.
func (g *Group) State() State { return *g.state.Load() }

func (g *Group) addresses() []netip.Addr {
	return slices.SortedFunc(maps.Keys(g.peers), netip.Addr.Compare)
}

func (g *Group) publishState() {
	s := State{Role: "member", Owner: g.election.owner, Peers: append([]netip.Addr{}, g.addresses()...)}
	if s.Owner == g.Address {
		s.Role = "owner"
	}
	g.state.Store(&s)
}

// HandleHello handles a datagram if it is a hello, and reports whether it is. It is safe for
// concurrent use.
func (g *Group) HandleHello(frame []byte, from netip.Addr) bool {
	if len(frame) > maxHello || !bytes.Contains(frame, []byte(helloPrefix)) {
		return false
	}
	p, err := new(packet.Link).Read(frame)
	if err != nil || p.Interest == nil || !p.Interest.Name.HasPrefix(helloPrefix) {
		return false
	}
	switch h, ok := parseHello(p.Interest.Name); {
	case p.Nack != 0: // this device's own hello, sent back by another kind of forwarder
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

// Run runs the protocol until ctx ends. It then removes its faces and routes from the forwarder.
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
	g.began = time.Now()
	for {
		select {
		case <-ctx.Done():
			return nil
		case d := <-inbox:
			g.handleDelivery(time.Now(), d)
		case n := <-g.hellos:
			g.recordHello(time.Now(), n)
		case <-ticker.C:
			g.update(time.Now())
		}
	}
}

func (g *Group) recordHello(now time.Time, n neighbour) {
	grown := n.members > g.election.neighbours[n.address].members
	isNew := g.election.recordHello(now, n.address, n.hello)
	if isNew || n.wantsReply {
		g.repeatsLeft = max(g.repeatsLeft, 2)
	}
	if p := g.peers[n.address]; p != nil {
		p.unconfirmed = false
		// When a peer's group grows, probe the peer soon to learn the new member's prefixes.
		// The delay gives the peer time to probe that member first.
		if grown && p.next.Sub(now) > reprobeDelay {
			p.next = now.Add(reprobeDelay)
		}
	}
}

func (g *Group) update(now time.Time) {
	e := &g.election
	e.forget(func(n neighbour) bool {
		return g.peers[n.address] == nil && now.Sub(n.at) > neighbourExpiryIntervals*g.DiscoveryInterval
	})
	if now.Sub(g.began) >= settleTime {
		e.decide(g.addresses())
	}
	for address, p := range g.peers {
		if n, known := e.neighbours[address]; known && !p.unconfirmed && !e.shouldBePeer(n) {
			g.drop(address)
		}
	}
	if e.owner != g.Address && g.peers[e.owner] == nil {
		if len(g.peers) == g.MaxPeers {
			g.drop(g.addresses()[0])
		}
		g.add(e.owner)
	}
	for _, n := range e.neighbours {
		if e.shouldBePeer(n) && (n.freeSlots > 0 || n.owner == g.Address) && g.peers[n.address] == nil && now.Sub(g.began) >= settleTime {
			g.add(n.address)
		}
	}
	g.sendHelloIfDue(now)
	for _, p := range g.peers {
		g.probe(now, p)
	}
	g.publishState()
}

// sendHelloIfDue broadcasts a hello at every discovery interval. It sends extra hellos when this
// device's state has changed, or the radio has found a new neighbour.
func (g *Group) sendHelloIfDue(now time.Time) {
	h := g.election.ownState(g.addresses()).hello
	newNeighbour := g.HasNewNeighbour()
	if newNeighbour {
		g.repeatsLeft = helloRepeats
		g.wantReplies = true
	} else if h != g.lastHello {
		g.lastHello = h
		g.repeatsLeft = helloRepeats
	}
	if now.Before(g.nextHello) && (g.repeatsLeft == 0 || now.Sub(g.lastHelloAt) < helloGap) {
		return
	}
	h.wantsReply = g.wantReplies
	g.repeatsLeft = max(g.repeatsLeft-1, 0)
	g.lastHelloAt = now
	g.wantReplies = g.wantReplies && g.repeatsLeft > 0
	g.nextHello = now.Add(g.DiscoveryInterval + rand.N(g.DiscoveryInterval/10))
	g.Broadcast(packet.Packet{Interest: packet.NewInterest(h.name(), 0)})
}
