package spread

import (
	"cmp"
	"slices"

	"broadside/certs"
	"broadside/internal/proto/wire"
)

const (
	// startUp is the time in seconds from the start of a contact to the first data. It lies between
	// the times measured with no loss and with 30% loss (docs/reference/performance.md).
	startUp = 0.075
	// handOver is how many seconds a receiver takes to give up on a sender that has driven away.
	handOver = 0.75
	// efficiency is the measured throughput, as a fraction of the block data that the channel could
	// carry in back-to-back frames.
	efficiency = 0.985
	// One broadcast can serve several receivers only while their orders overlap, which means that
	// their progress differs by less than window bytes.
	window = wire.Window * certs.BlockSize
)

// broadsideModel is the model of Broadside itself. Each receiver has one sender, which may have
// only part of the file. Senders that are in range of each other take turns frame by frame, as in
// 802.11. Each sender divides its airtime evenly among its receivers.
type broadsideModel struct {
	*fileProgress
	devices     []device
	receivers   []int32
	competitors []pair // the pairs of senders that are in range of each other
}

type device struct {
	// These fields describe the device as a receiver.
	offeredAt, receivedAt float64 // the last second in which it had an offer, and in which it received
	sender, best          offer   // the offer of its sender, and the best offer of this second
	keptSender            bool    // its sender of the previous second still has data for it
	airtime               float64 // the seconds that each frame for it takes
	groupSize             float64 // how many receivers those frames serve, including this one
	neededAirtime         float64 // the airtime needed to get all the data that its sender has for it

	// These fields describe the device as a sender. They are valid only in the second sendsAt.
	sendsAt       float64
	receiverCount float64
	frameTime     float64 // the mean airtime of its frames
	demand        float64 // the sum of its receivers' neededAirtime
	cycleTime     float64 // the time in which it and each competing sender send one frame
	// lightLoad is set for a sender that has too little data to use all its turns. It leaves the
	// unused turns to the competing senders.
	lightLoad bool
	spare     float64 // the fraction of the airtime that competitors with a light load leave free
}

// An offer is a device in range that has more of the file than the receiver has.
type offer struct {
	from int32
	link link
	have float64
}

func newBroadsideModel(f *fileProgress) *broadsideModel {
	return &broadsideModel{fileProgress: f, devices: slices.Repeat([]device{{offeredAt: -2, receivedAt: -2, sendsAt: -2}}, len(f.have))}
}

func (m *broadsideModel) step(now float64, pairs []pair) {
	m.receivers = m.receivers[:0]
	for _, p := range pairs {
		if a, b := m.have[p.a], m.have[p.b]; a > b && b != absent {
			m.addOffer(now, p.b, offer{p.a, p.link, a})
		} else if b > a && a != absent {
			m.addOffer(now, p.a, offer{p.b, p.link, b})
		}
	}
	if len(m.receivers) == 0 {
		return
	}
	for _, receiver := range m.receivers {
		m.chooseSender(&m.devices[receiver], m.have[receiver])
	}
	slices.SortFunc(m.receivers, func(a, b int32) int {
		return cmp.Or(cmp.Compare(m.devices[a].sender.from, m.devices[b].sender.from), cmp.Compare(m.have[a], m.have[b]), cmp.Compare(a, b))
	})
	for rest := m.receivers; len(rest) > 0; {
		rest = m.planSender(now, rest)
	}
	m.contend(now, pairs)
	for rest := m.receivers; len(rest) > 0; {
		sender := &m.devices[m.devices[rest[0]].sender.from]
		m.serve(now, sender, rest[:int(sender.receiverCount)])
		rest = rest[int(sender.receiverCount):]
	}
}

// contend divides the channel among the senders that are in range of each other.
func (m *broadsideModel) contend(now float64, pairs []pair) {
	m.competitors = m.competitors[:0]
	for _, p := range pairs {
		if a, b := &m.devices[p.a], &m.devices[p.b]; a.sendsAt == now && b.sendsAt == now {
			a.cycleTime += b.frameTime
			b.cycleTime += a.frameTime
			m.competitors = append(m.competitors, p)
		}
	}
	for _, p := range m.competitors {
		for _, d := range []*device{&m.devices[p.a], &m.devices[p.b]} {
			d.lightLoad = d.demand < d.frameTime/d.cycleTime
		}
	}
	for _, p := range m.competitors {
		if a, b := &m.devices[p.a], &m.devices[p.b]; a.lightLoad && !b.lightLoad {
			b.cycleTime -= a.frameTime
			b.spare -= a.demand
		} else if b.lightLoad && !a.lightLoad {
			a.cycleTime -= b.frameTime
			a.spare -= b.demand
		}
	}
}

// serve divides a sender's airtime evenly among its receivers. Airtime that one receiver does not
// need is divided among the others.
func (m *broadsideModel) serve(now float64, sender *device, receivers []int32) {
	const minSpare = 0.1
	slices.SortFunc(receivers, func(a, b int32) int {
		return cmp.Or(cmp.Compare(m.devices[a].neededAirtime, m.devices[b].neededAirtime), cmp.Compare(a, b))
	})
	left := max(sender.spare, minSpare) * sender.frameTime / sender.cycleTime
	for i, receiver := range receivers {
		portion := left / float64(len(receivers)-i)
		left -= min(portion, m.devices[receiver].neededAirtime)
		m.receive(now, receiver, portion)
	}
}

// offerRate returns how many bytes an offer could deliver in one second.
func (m *broadsideModel) offerRate(o offer, have float64) float64 {
	if o.have == m.size {
		return certs.BlockSize / o.link.airtime()
	}
	return min(certs.BlockSize/o.link.airtime(), o.have-have)
}

// addOffer records that a receiver has an offer in this second.
func (m *broadsideModel) addOffer(now float64, receiver int32, o offer) {
	d := &m.devices[receiver]
	if d.offeredAt != now {
		d.offeredAt = now
		d.best = o
		d.keptSender = false
		m.receivers = append(m.receivers, receiver)
	} else if have := m.have[receiver]; m.offerRate(o, have) > m.offerRate(d.best, have) {
		d.best = o
	}
	if d.receivedAt == now-1 && d.sender.from == o.from {
		d.sender = o
		d.keptSender = true
	}
}

// chooseSender keeps a receiver's current sender unless another is more than twice as good.
func (m *broadsideModel) chooseSender(d *device, have float64) {
	if !d.keptSender || m.offerRate(d.best, have) > 2*m.offerRate(d.sender, have) {
		d.sender = d.best
	}
}

// planSender decides how the sender of the first receiver serves each of its receivers: by unicast
// or by broadcast. The receivers must be sorted by sender and then by progress. It returns the
// receivers of the other senders.
func (m *broadsideModel) planSender(now float64, receivers []int32) []int32 {
	from := m.devices[receivers[0]].sender.from
	var frames, demand float64
	count := 0
	for count < len(receivers) && m.devices[receivers[count]].sender.from == from {
		first := count
		unicastAirtime := 0.0
		for ; count < len(receivers) && m.devices[receivers[count]].sender.from == from && m.have[receivers[count]]-m.have[receivers[first]] < window; count++ {
			unicastAirtime += m.devices[receivers[count]].sender.link.airtime()
		}
		for _, receiver := range receivers[first:count] {
			d := &m.devices[receiver]
			d.airtime = d.sender.link.airtime()
			d.groupSize = 1
			if unicastAirtime*(1-loss) > broadcast.airtime() {
				d.airtime = broadcast.airtime()
				d.groupSize = float64(count - first)
			}
			d.neededAirtime = (d.sender.have - m.have[receiver]) / d.bytesPerAirtime()
			frames += 1 / d.airtime
			demand += d.neededAirtime
		}
	}
	sender := &m.devices[from]
	sender.sendsAt = now
	sender.receiverCount = float64(count)
	sender.frameTime = float64(count) / frames
	sender.cycleTime = sender.frameTime
	sender.demand = demand
	sender.lightLoad = false
	sender.spare = 1
	return receivers[count:]
}

// bytesPerAirtime returns how many bytes a receiver gets for each second of airtime that is charged
// to it.
func (d *device) bytesPerAirtime() float64 {
	return d.groupSize / d.airtime * certs.BlockSize * (1 - loss) * efficiency
}

// receive gives a receiver the data that fits in its airtime for this second.
func (m *broadsideModel) receive(now float64, receiver int32, airtime float64) {
	d := &m.devices[receiver]
	delay := 0.0
	if d.receivedAt != now-1 {
		delay = startUp
	} else if !d.keptSender {
		delay = handOver
	}
	bytes := (1 - delay) * airtime * d.bytesPerAirtime()
	d.receivedAt = now
	if d.sender.have < m.size && bytes >= d.sender.have-m.have[receiver] {
		m.have[receiver] = d.sender.have // copy exactly, or the two would keep sending each other a rounding error
	} else {
		m.addBytes(receiver, bytes, now+delay, now+1)
	}
}
