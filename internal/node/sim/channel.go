package sim

import (
	"cmp"
	"slices"
	"time"

	"broadside/internal/proto/wire"
	"broadside/rawlink"
)

const (
	// FullRate is 802.11g's best, in Mbit/s.
	FullRate      = wire.FullRate
	broadcastRate = 12
	// lateness is how long a reordered frame, or a duplicate, is held back.
	lateness = 3 * time.Millisecond
)

// A Path is the state of the air between two devices.
type Path struct {
	Rate float64 // Mbit/s; 0 is out of range
	// The chances that a frame is lost after the card's own retries, arrives
	// twice, or arrives late.
	Loss, Duplicate, Reorder float64
	// BroadcastLoss is a further chance that a broadcast is lost, as it has no retries.
	BroadcastLoss float64
}

// Everywhere puts all devices in range of each other, alike.
func Everywhere(p Path) func(from, to *Device, size int) Path {
	return func(*Device, *Device, int) Path { return p }
}

// Between puts just two devices in range of each other.
func Between(a, b *Device, p Path) func(from, to *Device, size int) Path {
	return func(from, to *Device, _ int) Path {
		if from == a && to == b || from == b && to == a {
			return p
		}
		return Path{}
	}
}

// Airtime returns what a frame costs on the channel.
func Airtime(size int, rate float64) time.Duration { return wire.Airtime(size, rate) }

func (w *World) path(from, to *Device, size int) Path {
	if w.Path == nil || from == to || to.station == nil || size > to.MaxFrame {
		return Path{}
	}
	return w.Path(from, to, size)
}

// transmit gives a free channel to the next device that has a frame queued.
func (w *World) transmit() {
	for from := w.nextSender(); from != nil; from = w.nextSender() {
		frame := from.queue[0]
		from.queue, w.onAir = from.queue[1:], append(w.onAir, from)
		w.addToDigest(frame)
		if w.Tap != nil {
			w.Tap(from, frame.Payload)
		}
		airtime := Airtime(len(frame.Payload), w.rate(from, frame.Frame))
		w.busy, from.Airtime = w.busy+airtime, from.Airtime+airtime
		w.at(w.now+airtime, func() {
			w.onAir, from.sentAt = slices.DeleteFunc(w.onAir, func(d *Device) bool { return d == from }), w.now
			w.deliver(from, frame)
			from.pump()
			w.transmit()
		})
	}
}

func (w *World) nextSender() (next *Device) {
	if w.Apart == nil {
		for i := 0; i < len(w.devices) && len(w.onAir) == 0; i++ {
			w.lastTurn = (w.lastTurn + 1) % len(w.devices)
			if len(w.devices[w.lastTurn].queue) > 0 {
				return w.devices[w.lastTurn]
			}
		}
		return nil
	}
	// There is no one round of turns, so the one that has waited longest goes.
	for _, d := range w.devices {
		if len(d.queue) > 0 && (next == nil || d.sentAt < next.sentAt) &&
			!slices.ContainsFunc(w.onAir, func(other *Device) bool { return other == d || !w.Apart(d, other) }) {
			next = d
		}
	}
	return next
}

func (w *World) rate(from *Device, frame rawlink.Frame) float64 {
	if frame.Peer == rawlink.Broadcast {
		return from.BroadcastRate
	}
	for _, to := range w.devices {
		if to.Addr == frame.Peer {
			return cmp.Or(w.path(from, to, len(frame.Payload)).Rate, FullRate)
		}
	}
	return FullRate
}

func (w *World) deliver(from *Device, frame packet) {
	for _, to := range w.devices {
		if _, hearsAll := to.station.(Spoofer); !hearsAll && frame.Peer != to.Addr && frame.Peer != rawlink.Broadcast {
			continue
		}
		p := w.path(from, to, len(frame.Payload))
		if p.Rate == 0 || w.random.Float64() < p.Loss ||
			frame.Peer == rawlink.Broadcast && p.BroadcastLoss > 0 && w.random.Float64() < p.BroadcastLoss {
			continue
		}
		arrive := func() { to.receive(frame) }
		if w.random.Float64() < p.Duplicate {
			w.at(w.now+lateness, arrive)
		}
		if w.random.Float64() < p.Reorder {
			w.at(w.now+lateness, arrive)
		} else {
			arrive()
		}
	}
}
