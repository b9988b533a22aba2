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
	"broadside/internal/node/workqueue"
	"broadside/internal/proto/timing"
	"broadside/rawlink"
)

// queueSize is how many frames may wait in a device's card, as on a real link. The device makes
// more frames when half of them have been sent.
const queueSize = 16

// A Station is what runs on a device: a node, or something that a test runs in its place.
type Station interface {
	Receive(now time.Duration, from rawlink.Addr, frame []byte)
	Next(now time.Duration, buf []byte) (frame []byte, to rawlink.Addr)
	Deadline(now time.Duration) time.Duration
}

// A Spoofer is a station that can send from any address, and that hears every frame in range.
type Spoofer interface {
	Station
	// Source returns the source address for the frame that Next has just made.
	Source() rawlink.Addr
	// Overhear is called in place of Receive, also for frames that are addressed to others.
	Overhear(now time.Duration, from, to rawlink.Addr, frame []byte)
}

// A Device is one radio in the world.
type Device struct {
	Addr     rawlink.Addr
	MaxFrame int
	// BroadcastRate is in Mbit/s.
	BroadcastRate float64
	// JobTime is how long each of the node's jobs takes. See workqueue.Worker.
	JobTime time.Duration
	// CommitTime is added to JobTime for a commit.
	CommitTime time.Duration
	// SignatureTime is added to JobTime for each signature that a job checks.
	SignatureTime time.Duration
	// ReceiveDelay is how long each frame that arrives waits before the station gets it.
	ReceiveDelay time.Duration
	// AfterJob, if set, is called after each job has done its work on the store, and before the
	// node is told of the result.
	AfterJob func(workqueue.ID)
	// Log, if set, is the logger of the node that the next call of Start makes.
	Log *slog.Logger
	// Airtime is the total airtime of all the frames that the device has sent.
	Airtime time.Duration

	// These are set while a node runs on the device.
	Node  *node.Node
	Store *filestore.Store
	Trust *certs.Trust

	world   *World
	station Station
	stops   int           // counts the calls of Stop, so that jobs from before the last one can be dropped
	queue   []packet      // the frames that wait in the card
	wakeAt  time.Duration // when fillQueue is next scheduled to run
	sentAt  time.Duration // when the device's last frame ended
	queues  [workqueue.Count]queueTiming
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
		BroadcastRate: defaultBroadcastRate, JobTime: 300 * time.Microsecond, world: w,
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
	d.station = s
	d.wakeAt = timing.Never
	d.scheduleFill(d.world.now)
}

// Stop switches the device off. Its queued frames and its node's unfinished jobs are lost.
func (d *Device) Stop() error {
	store := d.Store
	d.Node, d.Store, d.Trust = nil, nil, nil
	d.station = nil
	d.queue = nil
	d.stops++
	if store == nil {
		return nil
	}
	return store.Close()
}

// Report returns the state of the device's node.
func (d *Device) Report() node.Report { return d.Node.Report(d.world.now) }

func (d *Device) receive(p packet) {
	if d.ReceiveDelay == 0 {
		d.passToStation(p)
	} else {
		d.world.schedule(d.world.now+d.ReceiveDelay, func() { d.passToStation(p) })
	}
}

func (d *Device) passToStation(p packet) {
	if spoofer, ok := d.station.(Spoofer); ok {
		spoofer.Overhear(d.world.now, p.source, p.Peer, p.Payload)
	} else if d.station != nil {
		d.station.Receive(d.world.now, p.source, p.Payload)
	}
	d.fillQueue()
}

// fillQueue asks the station for frames, unless the card's queue is still over half full. If the
// station has too few to fill half of the queue, fillQueue runs again at the station's deadline.
func (d *Device) fillQueue() {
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
		if spoofer, ok := d.station.(Spoofer); ok {
			p.source = spoofer.Source()
		}
		d.queue = append(d.queue, p)
	}
	if len(d.queue) <= queueSize/2 {
		d.scheduleFill(max(d.station.Deadline(w.now), w.now+time.Microsecond))
	}
	w.transmit()
}

// scheduleFill has fillQueue called at the given time, unless a call is scheduled by then.
func (d *Device) scheduleFill(at time.Duration) {
	if at >= d.wakeAt {
		return
	}
	d.wakeAt = at
	d.world.schedule(at, func() {
		if d.wakeAt == at {
			d.wakeAt = timing.Never
			d.fillQueue()
		}
	})
}
