package sim

import (
	"cmp"
	"log/slog"
	"math/rand/v2"
	"time"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/content/pattern"
	"broadside/internal/node"
	"broadside/internal/node/lane"
	"broadside/internal/proto/timing"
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

// An Spoofer is a station with many addresses, which hears every frame in range.
type Spoofer interface {
	Station
	// Source returns the address for the frame that Next has just made.
	Source() rawlink.Addr
	// Overhear is called in place of Receive, whoever the frame is for.
	Overhear(now time.Duration, from, to rawlink.Addr, frame []byte)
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
	// SignatureTime is added for each signature that a piece checks.
	SignatureTime time.Duration
	// Lag is how long each frame that arrives waits for the processor.
	Lag time.Duration
	// Worked, if set, is called as soon as each piece has had its effect on the store.
	Worked func(lane.Lane)
	// Log, if set, is given to the next node that starts.
	Log *slog.Logger
	// Airtime is that of all the frames that the device has sent.
	Airtime time.Duration

	// These are set while a node runs on the device.
	Node  *node.Node
	Store *filestore.Store
	Trust *certs.Trust

	world   *World
	station Station
	boots   int // work of an earlier boot is dropped
	queue   []packet
	wakeAt  time.Duration
	sentAt  time.Duration
	lanes   [lane.Count]queue
}

// A packet is a frame and the address that it comes from.
type packet struct {
	rawlink.Frame
	source rawlink.Addr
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
func (d *Device) Start(dir string, subscribe pattern.List, trusted ...certs.Authority) error {
	trust := certs.NewTrust(trusted...)
	store, err := filestore.Open(dir, trust)
	if err != nil {
		return err
	}
	d.Store, d.Trust = store, trust
	d.Node = node.New(node.Config{
		Store: store, Trust: trust, Subscribe: subscribe, Addr: d.Addr, MaxFrame: d.MaxFrame, Worker: d,
		Random: rand.New(rand.NewPCG(d.world.random.Uint64(), 0)), Log: cmp.Or(d.Log, slog.New(slog.DiscardHandler)),
		BroadcastRate: func() float64 { return d.BroadcastRate },
		SendRate:      func(to rawlink.Addr) float64 { return d.world.rate(d, rawlink.Frame{Peer: to}) },
	})
	d.SetStation(d.Node)
	return nil
}

// SetStation runs any station on the device, in place of the one before.
func (d *Device) SetStation(s Station) {
	d.station, d.wakeAt = s, timing.Never
	d.wake(d.world.now)
}

// Stop switches the device off. Work that its node had handed over is lost.
func (d *Device) Stop() error {
	store := d.Store
	d.station, d.Node, d.Store, d.Trust, d.queue = nil, nil, nil, nil, nil
	d.boots++
	if store == nil {
		return nil
	}
	return store.Close()
}

// Report returns the state of the device's node.
func (d *Device) Report() node.Report { return d.Node.Report(d.world.now) }

func (d *Device) receive(p packet) {
	if d.Lag == 0 {
		d.take(p)
	} else {
		d.world.at(d.world.now+d.Lag, func() { d.take(p) })
	}
}

func (d *Device) take(p packet) {
	if impostor, ok := d.station.(Spoofer); ok {
		impostor.Overhear(d.world.now, p.source, p.Peer, p.Payload)
	} else if d.station != nil {
		d.station.Receive(d.world.now, p.source, p.Payload)
	}
	d.pump()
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
		p := packet{rawlink.Frame{Peer: to, Payload: frame}, d.Addr}
		if impostor, ok := d.station.(Spoofer); ok {
			p.source = impostor.Source()
		}
		d.queue = append(d.queue, p)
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
			d.wakeAt = timing.Never
			d.pump()
		}
	})
}
