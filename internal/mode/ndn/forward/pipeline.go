package forward

import (
	"slices"
	"time"

	"broadside/internal/mode/ndn/packet"
)

const (
	// suppression is how soon after an Interest a repeat of it is not sent on.
	suppression = 10 * time.Millisecond
	// maxShortfall is how much sooner than an Interest the one that stands for it upstream may end.
	maxShortfall = 250 * time.Millisecond
)

func (f *Forwarder) takeInterest(now time.Time, face *Face, p packet.Packet) {
	f.counters.Add("interests", 1)
	in := &record{face: face, interest: p.Interest, token: p.Token, at: now, expires: now.Add(min(p.Interest.Lifetime, maxLifetime))}
	e := f.pit.lookUp(now, keyOf(p.Interest))
	if limit := p.Interest.HopLimit; limit != nil && limit[0] == 0 {
		f.counters.Add("out_of_scope", 1)
		return
	} else if f.pit.loops(now, e, face, p.Interest) {
		f.nack(in, packet.Duplicate)
		return
	} else if d := f.store.find(now, p.Interest); d != nil {
		f.counters.Add("cache_hits", 1)
		face.Send(packet.Packet{Data: d, Token: p.Token}, nil)
		return
	}
	repeated := e != nil && find(e.ins, face) != nil
	e = f.pit.add(in)
	if e == nil {
		f.nack(in, packet.Congestion)
		return
	}
	// Waiting on the asker itself is no help to it.
	awaited := func(out *record) bool {
		return out.face != face && out.pending(now) && in.expires.Sub(out.expires) <= maxShortfall &&
			(!repeated || now.Sub(out.at) < suppression)
	}
	if slices.ContainsFunc(e.outs, awaited) {
		f.counters.Add("aggregated", 1)
	} else if !f.forward(now, e, in, true) {
		f.nack(in, packet.NoRoute)
		f.pit.drop(e, func(r *record) bool { return r == in })
	}
}

// forward sends to the cheapest next hop that has not been tried. Failing that it may try
// again the one that has had longest, unless that has refused.
func (f *Forwarder) forward(now time.Time, e *entry, in *record, again bool) bool {
	i := *in.interest
	if i.HopLimit != nil {
		i.HopLimit = []byte{i.HopLimit[0] - 1}
	}
	var best *record
	for _, r := range f.nextHops(i.Name) {
		if r.Face == in.face || r.expired(now) || !inScope(&i, in.face, r.Face) {
			continue
		} else if out := find(e.outs, r.Face); out == nil {
			best = &record{face: r.Face}
			e.outs = append(e.outs, best)
			break
		} else if again && out.nack == 0 && (best == nil || out.at.Before(best.at)) {
			best = out
		}
	}
	if best != nil {
		best.interest, best.at, best.expires = &i, now, in.expires
		f.pit.bury(now, &i)
		best.face.Send(packet.Packet{Interest: &i}, in.face)
	}
	return best != nil
}

func inScope(i *packet.Interest, from, to *Face) bool {
	spent := i.HopLimit != nil && i.HopLimit[0] == 0
	return to.Local || !spent && !i.Name.HasPrefix(Localhost) && (from.Local || !i.Name.HasPrefix(Localhop))
}

func (f *Forwarder) nack(in *record, why packet.Nack) {
	f.counters.Add("nacks", 1)
	in.face.Send(packet.Packet{Interest: in.interest, Nack: why, Token: in.token}, nil)
}

func (f *Forwarder) takeNack(now time.Time, face *Face, p packet.Packet) {
	if e := f.pit.lookUp(now, keyOf(p.Interest)); e != nil {
		if out := find(e.outs, face); out != nil && out.nack == 0 && out.interest.Nonce == p.Interest.Nonce {
			f.refused(now, e, out, p.Nack)
		}
	}
}

// refused tries the next hop. When all have refused, it passes on the mildest reason.
func (f *Forwarder) refused(now time.Time, e *entry, out *record, why packet.Nack) {
	out.nack = why
	if f.forward(now, e, e.ins[len(e.ins)-1], false) {
		return
	}
	for _, other := range e.outs {
		if other.pending(now) {
			return
		} else if other.nack != 0 {
			why = min(why, other.nack)
		}
	}
	for _, in := range e.ins {
		f.nack(in, why)
	}
	f.pit.drop(e, func(*record) bool { return true })
}

// takeData believes only a face that was asked, so nobody can plant Data in the store.
func (f *Forwarder) takeData(now time.Time, face *Face, p packet.Packet) {
	d := p.Data
	entries := slices.DeleteFunc(f.pit.satisfiedBy(now, d), func(e *entry) bool { return find(e.outs, face) == nil })
	if len(entries) == 0 {
		f.counters.Add("unasked_data", 1)
		return
	}
	f.counters.Add("data", 1)
	if !face.inner && !p.NoCache && !IsScoped(d.Name) && (!face.Address.IsValid() || !f.isOwn(d.Name)) {
		f.store.add(now, d)
	}
	for _, e := range entries {
		for _, in := range e.ins {
			if in.face != face {
				in.face.Send(packet.Packet{Data: d, Token: in.token}, face)
			}
		}
		f.pit.drop(e, func(*record) bool { return true })
	}
}
