package sim

import (
	"cmp"
	"slices"
	"time"

	"broadside/internal/proto/wire"
	"broadside/rawlink"
)

const (
	// FullRate is the highest rate of 802.11g, in Mbit/s.
	FullRate             = wire.FullRate
	defaultBroadcastRate = 12 // Mbit/s
	// reorderDelay is how much later a reordered frame, or a duplicate, arrives.
	reorderDelay = 3 * time.Millisecond
)

// A Path describes the radio conditions from one device to another.
type Path struct {
	Rate float64 // in Mbit/s; 0 means out of range
	// Loss is the probability that a frame is lost despite the card's own retries. Duplicate
	// and Reorder are the probabilities that it arrives twice, and that it arrives late.
	Loss, Duplicate, Reorder float64
	// BroadcastLoss is a further probability of loss for broadcasts, which a card does not retry.
	BroadcastLoss float64
}

// Everywhere returns a value for World.Path that connects every pair of devices by p.
func Everywhere(p Path) func(from, to *Device, size int) Path {
	return func(*Device, *Device, int) Path { return p }
}

// Between returns a value for World.Path that connects a and b by p, and no other devices.
func Between(a, b *Device, p Path) func(from, to *Device, size int) Path {
	return func(from, to *Device, _ int) Path {
		if from == a && to == b || from == b && to == a {
			return p
		}
		return Path{}
	}
}

// Airtime returns how long a frame of size bytes occupies the channel, at a rate in Mbit/s.
func Airtime(size int, rate float64) time.Duration { return wire.Airtime(size, rate) }

func (w *World) path(from, to *Device, size int) Path {
	if w.Path == nil || from == to || to.station == nil || size > to.MaxFrame {
		return Path{}
	}
	return w.Path(from, to, size)
}

// transmit starts to send a queued frame from each device that may use the channel now.
func (w *World) transmit() {
	for from := w.nextSender(); from != nil; from = w.nextSender() {
		frame := from.queue[0]
		from.queue = from.queue[1:]
		w.sending = append(w.sending, from)
		if w.Tap != nil {
			w.Tap(from, frame.Payload)
		}
		airtime := Airtime(len(frame.Payload), w.rate(from, frame.Frame))
		w.airtime += airtime
		from.Airtime += airtime
		w.schedule(w.now+airtime, func() {
			w.sending = slices.DeleteFunc(w.sending, func(d *Device) bool { return d == from })
			from.sentAt = w.now
			w.deliver(from, frame)
			from.fillQueue()
			w.transmit()
		})
	}
}

// nextSender returns the device that is to send next, or nil if none can send now.
func (w *World) nextSender() (next *Device) {
	if w.OutOfCarrierSense == nil {
		for i := 0; i < len(w.devices) && len(w.sending) == 0; i++ {
			w.lastSender = (w.lastSender + 1) % len(w.devices)
			if len(w.devices[w.lastSender].queue) > 0 {
				return w.devices[w.lastSender]
			}
		}
		return nil
	}
	// Several devices may send at once, so a single round robin would not work. Of the devices
	// that sense a free channel, the one that has waited longest goes next.
	for _, d := range w.devices {
		if len(d.queue) > 0 && (next == nil || d.sentAt < next.sentAt) &&
			!slices.ContainsFunc(w.sending, func(other *Device) bool { return other == d || !w.OutOfCarrierSense(d, other) }) {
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
		_, hearsAll := to.station.(Spoofer)
		if !hearsAll && frame.Peer != to.Addr && frame.Peer != rawlink.Broadcast {
			continue
		}
		p := w.path(from, to, len(frame.Payload))
		if p.Rate == 0 {
			continue
		}
		lost := w.draw(p.Loss)
		if !lost && frame.Peer == rawlink.Broadcast && p.BroadcastLoss > 0 {
			lost = w.draw(p.BroadcastLoss)
		}
		if lost {
			continue
		}
		arrive := func() { to.receive(frame) }
		duplicated := w.draw(p.Duplicate)
		if duplicated {
			w.schedule(w.now+reorderDelay, arrive)
		}
		reordered := w.draw(p.Reorder)
		if reordered {
			w.schedule(w.now+reorderDelay, arrive)
		} else {
			arrive()
		}
	}
}

// draw returns true with the given probability.
func (w *World) draw(probability float64) bool { return w.random.Float64() < probability }
