package forward

import (
	"slices"
	"time"

	"broadside/internal/mode/ndn/packet"
)

const (
	// suppressionInterval is the time after an Interest during which a repeat of it is not
	// forwarded.
	suppressionInterval = 10 * time.Millisecond
	// An Interest is aggregated with one that was already forwarded only if that one expires at
	// most maxShortfall sooner.
	maxShortfall = 250 * time.Millisecond
)

func (f *Forwarder) handleInterest(now time.Time, face *Face, p packet.Packet) {
	f.counters.Add("interests", 1)
	in := &record{face: face, interest: p.Interest, token: p.Token, at: now, expires: now.Add(min(p.Interest.Lifetime, maxLifetime))}
	e := f.pit.lookUp(now, keyOf(p.Interest))
	if limit := p.Interest.HopLimit; limit != nil && limit[0] == 0 {
		f.counters.Add("out_of_scope", 1)
		return
	}
	if f.pit.isLoop(now, e, face, p.Interest) {
		f.nack(in, packet.Duplicate)
		return
	}
	d := f.store.find(now, p.Interest)
	if d != nil {
		f.counters.Add("cache_hits", 1)
		face.Send(packet.Packet{Data: d, Token: p.Token}, nil)
		return
	}
	repeated := e != nil && find(e.inRecords, face) != nil
	e = f.pit.add(in)
	if e == nil {
		f.nack(in, packet.Congestion)
		return
	}
	// An Interest that was forwarded to the very face that now asks does not count. That face would
	// be left waiting for itself.
	canAggregate := func(out *record) bool {
		return out.face != face && out.pending(now) && in.expires.Sub(out.expires) <= maxShortfall &&
			(!repeated || now.Sub(out.at) < suppressionInterval)
	}
	if slices.ContainsFunc(e.outRecords, canAggregate) {
		f.counters.Add("aggregated", 1)
		return
	}
	forwarded := f.forward(now, e, in, true)
	if !forwarded {
		f.nack(in, packet.NoRoute)
		f.pit.drop(e, func(r *record) bool { return r == in })
	}
}

// forward sends an Interest to the cheapest next hop that has not been tried, and reports whether
// it sent it. If all have been tried and mayRetry is set, it uses the hop that was tried longest
// ago and has not refused.
func (f *Forwarder) forward(now time.Time, e *entry, in *record, mayRetry bool) bool {
	i := *in.interest
	if i.HopLimit != nil {
		i.HopLimit = []byte{i.HopLimit[0] - 1}
	}
	var best *record
	for _, r := range f.nextHops(i.Name) {
		if r.Face == in.face || r.expired(now) || !inScope(&i, in.face, r.Face) {
			continue
		} else if out := find(e.outRecords, r.Face); out == nil {
			best = &record{face: r.Face}
			e.outRecords = append(e.outRecords, best)
			break
		} else if mayRetry && out.nack == 0 && (best == nil || out.at.Before(best.at)) {
			best = out
		}
	}
	if best != nil {
		best.interest = &i
		best.at = now
		best.expires = in.expires
		f.pit.rememberNonce(now, &i)
		best.face.Send(packet.Packet{Interest: &i}, in.face)
	}
	return best != nil
}

func inScope(i *packet.Interest, from, to *Face) bool {
	outOfHops := i.HopLimit != nil && i.HopLimit[0] == 0
	return to.Local || !outOfHops && !i.Name.HasPrefix(Localhost) && (from.Local || !i.Name.HasPrefix(Localhop))
}

func (f *Forwarder) nack(in *record, reason packet.Nack) {
	f.counters.Add("nacks", 1)
	in.face.Send(packet.Packet{Interest: in.interest, Nack: reason, Token: in.token}, nil)
}

func (f *Forwarder) handleNack(now time.Time, face *Face, p packet.Packet) {
	e := f.pit.lookUp(now, keyOf(p.Interest))
	if e != nil {
		if out := find(e.outRecords, face); out != nil && out.nack == 0 && out.interest.Nonce == p.Interest.Nonce {
			f.handleRefusal(now, e, out, p.Nack)
		}
	}
}

// handleRefusal tries the next hop after one has refused an Interest. When all have refused, it
// sends the least severe of their reasons back in a Nack.
func (f *Forwarder) handleRefusal(now time.Time, e *entry, out *record, reason packet.Nack) {
	out.nack = reason
	forwarded := f.forward(now, e, e.inRecords[len(e.inRecords)-1], false)
	if forwarded {
		return
	}
	for _, other := range e.outRecords {
		if other.pending(now) {
			return
		} else if other.nack != 0 {
			reason = min(reason, other.nack)
		}
	}
	for _, in := range e.inRecords {
		f.nack(in, reason)
	}
	f.pit.drop(e, func(*record) bool { return true })
}

// handleData accepts Data only from a face that was asked for it, so that nobody can put
// unrequested Data in the content store.
func (f *Forwarder) handleData(now time.Time, face *Face, p packet.Packet) {
	d := p.Data
	entries := slices.DeleteFunc(f.pit.satisfiedBy(now, d), func(e *entry) bool { return find(e.outRecords, face) == nil })
	if len(entries) == 0 {
		f.counters.Add("unasked_data", 1)
		return
	}
	f.counters.Add("data", 1)
	if !face.inProcess && !p.NoCache && !IsScoped(d.Name) && (!face.Address.IsValid() || !f.hasLocalProducer(d.Name)) {
		f.store.add(now, d)
	}
	for _, e := range entries {
		for _, in := range e.inRecords {
			if in.face != face {
				in.face.Send(packet.Packet{Data: d, Token: in.token}, face)
			}
		}
		f.pit.drop(e, func(*record) bool { return true })
	}
}
