package sim

import (
	"log/slog"
	"math/rand/v2"
	"time"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/ask"
	"broadside/internal/node"
	"broadside/internal/want"
	"broadside/rawlink"
)

// queueSize is the frames that a device has with its card, as on a real link.
// It makes more when half have gone.
const queueSize = 16

// A Station is what runs on a device: a node, or a test's stand-in for one.
type Station interface {
	Receive(now time.Duration, from rawlink.Addr, frame []byte)
	Next(now time.Duration, buf []byte) (frame []byte, to rawlink.Addr)
	Deadline(now time.Duration) time.Duration
}

// A Device is one radio in the world.
type Device struct {
	Addr     rawlink.Addr
	MaxFrame int
	// BroadcastRate is in Mbit/s.
	BroadcastRate float64
	// JobTime is how long each piece of a node's slow work takes.
	JobTime time.Duration
	// CommitTime is added to that for a commit.
	CommitTime time.Duration

	// These are set while a node runs on the device.
	Node  *node.Node
	Store *filestore.Store

	world   *World
	station Station
	boots   int // work of an earlier boot is dropped
	queue   []rawlink.Frame
	wakeAt  time.Duration
	idleAt  [node.Lanes]time.Duration
}

// Add puts a device in the world, switched off.
func (w *World) Add() *Device {
	n := len(w.devices) + 1
	d := &Device{
		Addr: rawlink.Addr{2, 0, 0, 0, byte(n >> 8), byte(n)}, MaxFrame: rawlink.MaxFrame,
		BroadcastRate: broadcastRate, JobTime: 300 * time.Microsecond, world: w,
	}
	w.devices = append(w.devices, d)
	return d
}

// Start runs a real node on the device, with its store in dir.
func (d *Device) Start(dir string, subscribe want.List, trusted ...certs.Authority) error {
	trust := certs.NewTrust(trusted...)
	store, err := filestore.Open(dir, trust)
	if err != nil {
		return err
	}
	d.Store = store
	d.Node = node.New(node.Config{
		Store: store, Trust: trust, Subscribe: subscribe, Addr: d.Addr, MaxFrame: d.MaxFrame, Worker: d,
		Random: rand.New(rand.NewPCG(d.world.random.Uint64(), 0)), Log: slog.New(slog.DiscardHandler),
		BroadcastRate: func() float64 { return d.BroadcastRate },
		SendRate:      func(to rawlink.Addr) float64 { return d.world.rate(d, rawlink.Frame{Peer: to}) },
	})
	d.Play(d.Node)
	return nil
}

// Play runs any station on the device, in place of the one before.
func (d *Device) Play(s Station) {
	d.station, d.wakeAt = s, ask.Never
	d.wake(d.world.now)
}

// Stop switches the device off. Work that its node had handed over is lost.
func (d *Device) Stop() error {
	store := d.Store
	d.station, d.Node, d.Store, d.queue = nil, nil, nil, nil
	d.boots++
	if store == nil {
		return nil
	}
	return store.Close()
}

// Report returns the state of the device's node.
func (d *Device) Report() node.Report { return d.Node.Report(d.world.now) }

// Stall holds up all the slow work that is handed over in the time to come, as
// an SD card does now and then.
func (d *Device) Stall(length time.Duration) {
	for lane := range d.idleAt {
		d.idleAt[lane] = max(d.idleAt[lane], d.world.now+length)
	}
}

// Do implements node.Worker.
func (d *Device) Do(lane node.Lane, work func(), done func(now time.Duration)) {
	boot := d.boots
	d.idleAt[lane] = max(d.idleAt[lane], d.world.now) + d.JobTime
	if lane == node.LaneCommit {
		d.idleAt[lane] += d.CommitTime
	}
	d.world.at(d.idleAt[lane], func() {
		if d.boots == boot {
			work()
			done(d.world.now)
			d.pump()
		}
	})
}

func (d *Device) receive(from rawlink.Addr, frame []byte) {
	if d.station != nil {
		d.station.Receive(d.world.now, from, frame)
		d.pump()
	}
}

// pump fills the device's queue, or else arranges to look again.
func (d *Device) pump() {
	w := d.world
	if d.station == nil || len(d.queue) > queueSize/2 {
		return
	}
	for len(d.queue) < queueSize && d.station.Deadline(w.now) <= w.now {
		frame, to := d.station.Next(w.now, make([]byte, 0, d.MaxFrame))
		if frame == nil {
			break
		}
		d.queue = append(d.queue, rawlink.Frame{Peer: to, Payload: frame})
	}
	if len(d.queue) <= queueSize/2 {
		d.wake(max(d.station.Deadline(w.now), w.now+time.Microsecond))
	}
	w.transmit()
}

func (d *Device) wake(at time.Duration) {
	if at >= d.wakeAt {
		return
	}
	d.wakeAt = at
	d.world.at(at, func() {
		if d.wakeAt == at {
			d.wakeAt = ask.Never
			d.pump()
		}
	})
}
