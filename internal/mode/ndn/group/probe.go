package group

import (
	"net/netip"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"broadside/internal/mode/ndn/forward"
	"broadside/internal/mode/ndn/packet"
)

const (
	probeLifetime  = time.Second
	replyFreshness = 500 * time.Millisecond
	// The origins of routes, as NFD numbers them.
	originStatic, originLearned = 255, 128
	// hopCost is the cost of each hop. It ranks a neighbour's route after those of local
	// applications.
	hopCost = 10
)

type peer struct {
	address    netip.Addr
	face       *forward.Face
	release    func()
	probeLimit *rate.Limiter // limits how often its probes are answered
	// unconfirmed is set for a peer that was added because it sent a probe, until its next hello.
	// Any earlier hello from it is out of date.
	unconfirmed bool

	answered bool      // it has answered at least one probe
	timeouts int       // the number of probes in a row that timed out
	next     time.Time // when the next probe is due
	deadline time.Time // zero unless a probe is waiting for its reply
}

// newProbeLimiter returns a limiter that is generous enough for several applications on one device.
func newProbeLimiter() *rate.Limiter { return rate.NewLimiter(4, 16) }

// add adds a peer. It returns nil if there are MaxPeers already.
func (g *Group) add(address netip.Addr) *peer {
	if len(g.peers) >= g.MaxPeers {
		return nil
	}
	p := &peer{address: address, probeLimit: newProbeLimiter()}
	p.face, p.release = g.Connect(address)
	g.Forwarder.AddRoute(forward.Route{Prefix: Prefix.Join(address.String()), Face: p.face, Origin: originStatic})
	g.peers[address] = p
	return p
}

func (g *Group) drop(address netip.Addr) {
	g.Forwarder.Remove(g.peers[address].face)
	g.peers[address].release()
	delete(g.peers, address)
}

// forgetPeer removes a peer together with its last hello, so that it counts as new if it comes
// back.
func (g *Group) forgetPeer(address netip.Addr) {
	g.Counters.Add("peers_lost", 1)
	g.drop(address)
	g.election.forget(func(n neighbour) bool { return n.address == address })
}

// probe handles the timeout of a peer's probe, and sends the next probe when it is due. If the
// first probes to a new peer are lost, it retries at once instead of waiting a whole interval.
func (g *Group) probe(now time.Time, p *peer) {
	if !p.deadline.IsZero() && !now.Before(p.deadline) {
		p.deadline = time.Time{}
		p.timeouts++
		if p.timeouts >= g.MaxTimeouts && (p.answered || !g.election.fixed || p.address != g.election.owner) {
			g.forgetPeer(p.address)
			return
		} else if !p.answered && p.timeouts < g.MaxTimeouts {
			p.next = now
		}
	}
	if p.deadline.IsZero() && !now.Before(p.next) {
		i := packet.NewInterest(probeName(p.address, g.Address), probeLifetime)
		i.MustBeFresh, i.CanBePrefix = true, true
		p.next = now.Add(g.ProbeInterval)
		p.deadline = now.Add(probeLifetime)
		g.Counters.Add("probes", 1)
		g.Forwarder.Receive(g.app, packet.Packet{Interest: i})
	}
}

func (g *Group) handleDelivery(now time.Time, d forward.Delivery) {
	if d.Data == nil && d.Nack == 0 {
		g.answerProbe(now, d)
		return
	}
	for _, p := range g.peers {
		if name := probeName(p.address, g.Address); d.Data != nil && d.Data.Name.HasPrefix(name) {
			g.handleReply(now, p, d.Data.Content)
		} else if d.Nack == packet.Congestion && d.Interest.Name == name && !g.election.fixed {
			g.forgetPeer(p.address) // the peer's group is full
		}
	}
}

func (g *Group) handleReply(now time.Time, p *peer, reply []byte) {
	offers, ok := parseReply(reply)
	if !ok {
		g.Counters.Add("malformed", 1)
		return
	}
	if !p.answered && p.address == g.election.owner {
		p.next = now.Add(reprobeDelay) // other members may have joined at the same moment
	}
	p.answered = true
	p.timeouts = 0
	p.deadline = time.Time{}
	var routes []forward.Route
	for _, o := range offers {
		if len(o.via) == 0 {
			o.via = []uint32{0}
		}
		if len(o.via) <= maxHops && !slices.Contains(o.via, g.ID) {
			routes = append(routes, forward.Route{Prefix: o.prefix, Cost: hopCost * uint64(len(o.via)), Via: o.via})
		}
	}
	g.Forwarder.ReplaceRoutes(p.face, originLearned, routes)
}

// answerProbe answers a probe. A sender that is not a peer becomes one, unless the probe claims to
// come from another address.
func (g *Group) answerProbe(now time.Time, d forward.Delivery) {
	probeLimit := g.nonPeerProbeLimit
	if p := g.peers[d.From.Address]; p != nil {
		probeLimit = p.probeLimit
	}
	if d.From.Address.IsValid() {
		allowed := probeLimit.Allow()
		if !allowed {
			g.Counters.Add("too_many_probes", 1)
			return
		}
	}
	requester, ok := parseProbe(d.Interest.Name)
	refusal := packet.NoRoute
	if ok && requester == d.From.Address && requester != g.Address && g.peers[requester] == nil {
		p := g.add(requester)
		if p != nil {
			p.unconfirmed = true
			g.probe(now, p)
		} else {
			ok, refusal = false, packet.Congestion
		}
	}
	if !ok {
		g.Forwarder.Receive(g.app, packet.Packet{Interest: d.Interest, Nack: refusal})
		return
	}
	relay := g.MultiHop && g.election.neighbours[d.From.Address].multiHop
	reply := marshalReply(g.offers(d.From.Address, relay), g.Count == "binary", relay)
	g.Forwarder.Receive(g.app, packet.Packet{Data: packet.Data{Name: d.Interest.Name, Freshness: replyFreshness, Content: reply}.Seal()})
}

// offers returns the prefixes to list in a reply, each with its shortest path. They always include
// this device's own. An owner adds the prefixes of its other members. With relay set, the device
// adds every prefix that it has learned from anyone but the requester.
func (g *Group) offers(requester netip.Addr, relay bool) (all []offer) {
	routes := slices.DeleteFunc(g.Forwarder.Routes(), func(r forward.Route) bool {
		from := g.peers[r.Face.Address]
		members := from != nil && from.face == r.Face && g.election.isMember(from.address) && len(r.Via) == 1
		passOn := r.Face.Address != requester && (members || relay && len(r.Via) < maxHops)
		return forward.IsScoped(r.Prefix) || r.Via != nil && !passOn
	})
	slices.SortStableFunc(routes, func(a, b forward.Route) int { return len(a.Via) - len(b.Via) })
	seen := map[packet.Name]bool{}
	for _, r := range routes {
		if !seen[r.Prefix] {
			seen[r.Prefix] = true
			all = append(all, offer{r.Prefix, append([]uint32{g.ID}, r.Via...)})
		}
	}
	return all
}
