package spread

import (
	"cmp"
	"slices"

	"broadside/certs"
	"broadside/internal/proto/wire"
)

const (
	// startUp is the measured time to the first data, between that with no loss and
	// that at 30% (docs/reference/performance.md).
	startUp = 0.075
	// handOver is how long it takes to give up on a giver that has driven off.
	handOver = 0.75
	// efficiency is the measured share of the channel's limit, over that of blocks in frames.
	efficiency = 0.985
	// Takers share broadcasts only while their orders overlap.
	window = wire.Window * certs.BlockSize
)

// product is the model of this product. Each taker has one giver, which may have only a
// part. Givers in range of each other take turns frame by frame, as 802.11 has it, and
// each divides its airtime evenly among its takers.
type product struct {
	*holdings
	devices []device
	takers  []int32
	rivals  []pair
}

type device struct {
	// As a taker.
	offeredAt, tookAt float64 // the last second in which it had an offer, and took one
	giver, best       offer
	kept              bool    // its giver still has something for it
	airtime           float64 // of each frame that it gets
	sharers           float64 // of those frames, with itself
	need              float64 // the giver's airtime for all that it has to give

	// As a giver, in the second givesAt.
	givesAt   float64
	count     float64 // of takers
	frameTime float64 // mean
	demand    float64 // the sum of its takers' needs
	round     float64 // in which it and each rival send a frame
	// A giver with little to send has no use for all its turns, and leaves them to its rivals.
	modest bool
	spare  float64 // of the airtime, after the modest rivals
}

type offer struct {
	from int32
	link link
	have float64
}

func newProduct(h *holdings) *product {
	return &product{holdings: h, devices: slices.Repeat([]device{{offeredAt: -2, tookAt: -2, givesAt: -2}}, len(h.have))}
}

func (m *product) step(now float64, pairs []pair) {
	m.takers = m.takers[:0]
	for _, p := range pairs {
		if a, b := m.have[p.a], m.have[p.b]; a > b && b != absent {
			m.offer(now, p.b, offer{p.a, p.link, a})
		} else if b > a && a != absent {
			m.offer(now, p.a, offer{p.b, p.link, b})
		}
	}
	if len(m.takers) == 0 {
		return
	}
	for _, taker := range m.takers {
		m.choose(&m.devices[taker], m.have[taker])
	}
	slices.SortFunc(m.takers, func(a, b int32) int {
		return cmp.Or(cmp.Compare(m.devices[a].giver.from, m.devices[b].giver.from), cmp.Compare(m.have[a], m.have[b]), cmp.Compare(a, b))
	})
	for rest := m.takers; len(rest) > 0; {
		rest = m.plan(now, rest)
	}
	m.contend(now, pairs)
	for rest := m.takers; len(rest) > 0; {
		giver := &m.devices[m.devices[rest[0]].giver.from]
		m.serve(now, giver, rest[:int(giver.count)])
		rest = rest[int(giver.count):]
	}
}

// contend divides the channel among the givers that are in range of each other.
func (m *product) contend(now float64, pairs []pair) {
	m.rivals = m.rivals[:0]
	for _, p := range pairs {
		if a, b := &m.devices[p.a], &m.devices[p.b]; a.givesAt == now && b.givesAt == now {
			a.round, b.round, m.rivals = a.round+b.frameTime, b.round+a.frameTime, append(m.rivals, p)
		}
	}
	for _, p := range m.rivals {
		for _, d := range []*device{&m.devices[p.a], &m.devices[p.b]} {
			d.modest = d.demand < d.frameTime/d.round
		}
	}
	for _, p := range m.rivals {
		if a, b := &m.devices[p.a], &m.devices[p.b]; a.modest && !b.modest {
			b.round, b.spare = b.round-a.frameTime, b.spare-a.demand
		} else if b.modest && !a.modest {
			a.round, a.spare = a.round-b.frameTime, a.spare-b.demand
		}
	}
}

// serve gives each taker an even part of what those that need less have left.
func (m *product) serve(now float64, giver *device, takers []int32) {
	const leastSpare = 0.1
	slices.SortFunc(takers, func(a, b int32) int {
		return cmp.Or(cmp.Compare(m.devices[a].need, m.devices[b].need), cmp.Compare(a, b))
	})
	left := max(giver.spare, leastSpare) * giver.frameTime / giver.round
	for i, taker := range takers {
		part := left / float64(len(takers)-i)
		left -= min(part, m.devices[taker].need)
		m.take(now, taker, part)
	}
}

// worth is the bytes that an offer could bring in a second.
func (m *product) worth(o offer, have float64) float64 {
	if o.have == m.size {
		return certs.BlockSize / o.link.airtime()
	}
	return min(certs.BlockSize/o.link.airtime(), o.have-have)
}

func (m *product) offer(now float64, taker int32, o offer) {
	d := &m.devices[taker]
	if d.offeredAt != now {
		d.offeredAt, d.best, d.kept, m.takers = now, o, false, append(m.takers, taker)
	} else if have := m.have[taker]; m.worth(o, have) > m.worth(d.best, have) {
		d.best = o
	}
	if d.tookAt == now-1 && d.giver.from == o.from {
		d.giver, d.kept = o, true
	}
}

// choose keeps a giver unless another is twice as good.
func (m *product) choose(d *device, have float64) {
	if !d.kept || m.worth(d.best, have) > 2*m.worth(d.giver, have) {
		d.giver = d.best
	}
}

// plan settles how the first giver sends to each of its takers, and returns the other takers.
func (m *product) plan(now float64, takers []int32) []int32 {
	from, frames, demand, count := m.devices[takers[0]].giver.from, 0.0, 0.0, 0
	for count < len(takers) && m.devices[takers[count]].giver.from == from {
		first, alone := count, 0.0
		for ; count < len(takers) && m.devices[takers[count]].giver.from == from && m.have[takers[count]]-m.have[takers[first]] < window; count++ {
			alone += m.devices[takers[count]].giver.link.airtime()
		}
		for _, taker := range takers[first:count] {
			d := &m.devices[taker]
			d.airtime, d.sharers = d.giver.link.airtime(), 1
			if alone*(1-loss) > broadcast.airtime() {
				d.airtime, d.sharers = broadcast.airtime(), float64(count-first)
			}
			d.need = (d.giver.have - m.have[taker]) / d.pace()
			frames, demand = frames+1/d.airtime, demand+d.need
		}
	}
	giver := &m.devices[from]
	giver.givesAt, giver.count, giver.frameTime = now, float64(count), float64(count)/frames
	giver.round, giver.demand, giver.modest, giver.spare = giver.frameTime, demand, false, 1
	return takers[count:]
}

// pace is the bytes that a taker gets for each second of airtime that it is charged.
func (d *device) pace() float64 {
	return d.sharers / d.airtime * certs.BlockSize * (1 - loss) * efficiency
}

func (m *product) take(now float64, taker int32, airtime float64) {
	d, delay := &m.devices[taker], 0.0
	if d.tookAt != now-1 {
		delay = startUp
	} else if !d.kept {
		delay = handOver
	}
	bytes := (1 - delay) * airtime * d.pace()
	d.tookAt = now
	if d.giver.have < m.size && bytes >= d.giver.have-m.have[taker] {
		m.have[taker] = d.giver.have // exactly, or the two would trade a rounding error
	} else {
		m.give(taker, bytes, now+delay, now+1)
	}
}
