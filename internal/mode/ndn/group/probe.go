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
	// hopCost puts a neighbour's route after those of local applications.
	hopCost = 10
)

type peer struct {
	address netip.Addr
	face    *forward.Face
	release func()
	pace    *rate.Limiter // of its probes
	// unconfirmed is set while its probe is later news than its last hello.
	unconfirmed bool

	answered bool // ever
	timeouts int  // in a row
	next     time.Time
	deadline time.Time // zero unless a probe is out
}

// newPace allows for several applications on one device.
func newPace() *rate.Limiter { return rate.NewLimiter(4, 16) }

// add returns nil if there is no room.
func (g *Group) add(address netip.Addr) *peer {
	if len(g.peers) >= g.MaxPeers {
		return nil
	}
	p := &peer{address: address, pace: newPace()}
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

// lose drops all state for a peer, so that it is a stranger if it comes back.
func (g *Group) lose(address netip.Addr) {
	g.Counters.Add("peers_lost", 1)
	g.drop(address)
	g.election.forget(func(n neighbour) bool { return n.address == address })
}

// probe does not leave a new peer for a whole interval if its first probes are lost.
func (g *Group) probe(now time.Time, p *peer) {
	if !p.deadline.IsZero() && !now.Before(p.deadline) {
		p.deadline, p.timeouts = (time.Time{}), p.timeouts+1
		if p.timeouts >= g.MaxTimeouts && (p.answered || !g.election.fixed || p.address != g.election.owner) {
			g.lose(p.address)
			return
		} else if !p.answered && p.timeouts < g.MaxTimeouts {
			p.next = now
		}
	}
	if p.deadline.IsZero() && !now.Before(p.next) {
		i := packet.NewInterest(probeName(p.address, g.Address), probeLifetime)
		i.MustBeFresh, i.CanBePrefix, p.next, p.deadline = true, true, now.Add(g.ProbeInterval), now.Add(probeLifetime)
		g.Counters.Add("probes", 1)
		g.Forwarder.Receive(g.app, packet.Packet{Interest: i})
	}
}

func (g *Group) take(now time.Time, d forward.Delivery) {
	if d.Data == nil && d.Nack == 0 {
		g.answer(now, d)
		return
	}
	for _, p := range g.peers {
		if name := probeName(p.address, g.Address); d.Data != nil && d.Data.Name.HasPrefix(name) {
			g.learn(now, p, d.Data.Content)
		} else if d.Nack == packet.Congestion && d.Interest.Name == name && !g.election.fixed {
			g.lose(p.address) // its group is full
		}
	}
}

func (g *Group) learn(now time.Time, p *peer, reply []byte) {
	offers, ok := parseReply(reply)
	if !ok {
		g.Counters.Add("malformed", 1)
		return
	}
	if !p.answered && p.address == g.election.owner {
		p.next = now.Add(newsDelay) // others may have joined at the same moment
	}
	p.answered, p.timeouts, p.deadline = true, 0, time.Time{}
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

// answer makes a peer of a stranger, unless its probe names another than its sender.
func (g *Group) answer(now time.Time, d forward.Delivery) {
	pace := g.strangers
	if p := g.peers[d.From.Address]; p != nil {
		pace = p.pace
	}
	if d.From.Address.IsValid() && !pace.Allow() {
		g.Counters.Add("too_many_probes", 1)
		return
	}
	asker, ok := parseProbe(d.Interest.Name)
	refusal := packet.NoRoute
	if ok && asker == d.From.Address && asker != g.Address && g.peers[asker] == nil {
		if p := g.add(asker); p != nil {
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
	relay := g.MultiHop && g.election.heard[d.From.Address].multiHop
	reply := marshalReply(g.offers(d.From.Address, relay), g.Count == "binary", relay)
	g.Forwarder.Receive(g.app, packet.Packet{Data: packet.Data{Name: d.Interest.Name, Freshness: replyFreshness, Content: reply}.Seal()})
}

// offers returns the device's own prefixes. An owner adds those of its other members, and
// a relay all that it has from others than the asker, each by its shortest path.
func (g *Group) offers(asker netip.Addr, relay bool) (all []offer) {
	routes := slices.DeleteFunc(g.Forwarder.Routes(), func(r forward.Route) bool {
		from := g.peers[r.Face.Address]
		members := from != nil && from.face == r.Face && g.election.isMember(from.address) && len(r.Via) == 1
		passed := r.Face.Address != asker && (members || relay && len(r.Via) < maxHops)
		return forward.IsScoped(r.Prefix) || r.Via != nil && !passed
	})
	slices.SortStableFunc(routes, func(a, b forward.Route) int { return len(a.Via) - len(b.Via) })
	seen := map[packet.Name]bool{}
	for _, r := range routes {
		if !seen[r.Prefix] {
			seen[r.Prefix], all = true, append(all, offer{r.Prefix, append([]uint32{g.ID}, r.Via...)})
		}
	}
	return all
}
