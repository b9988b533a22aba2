// Package sim runs real nodes on an emulated radio channel, for the demo and the protocol
// tests. It uses no clock, socket or goroutine: time is virtual and everything runs on the
// caller's goroutine, so that a seed always gives the same run. The nodes' stores are real.
package sim

import (
	"container/heap"
	"math/rand/v2"
	"time"
)

// A World is a set of devices that all use one half-duplex channel.
type World struct {
	// Path returns the conditions that a frame of size bytes meets between two devices at
	// this moment. While it is nil, no device is in range of another.
	Path func(from, to *Device, size int) Path
	// OutOfCarrierSense, if set, reports whether two devices are too far apart to sense each other. Such
	// devices may send at the same time, and their frames never collide at a receiver.
	OutOfCarrierSense func(a, b *Device) bool
	// Tap, if set, is called with each frame as it is sent, and may change it. The frame is
	// valid only during the call.
	Tap func(from *Device, frame []byte)

	random  *rand.Rand
	now     time.Duration
	events  eventQueue
	serial  uint64 // counts the events that have been scheduled
	devices []*Device

	sending    []*Device     // the devices that have a frame on the air
	airtime    time.Duration // the total of all frames so far
	lastSender int           // an index into devices, for the round robin
}

// New returns an empty world.
func New(seed uint64) *World { return &World{random: rand.New(rand.NewPCG(seed, 0))} }

// Now returns the virtual time.
func (w *World) Now() time.Duration { return w.now }

// TotalAirtime returns the total airtime of all the frames that have been sent.
func (w *World) TotalAirtime() time.Duration { return w.airtime }

// Run lets the given time pass.
func (w *World) Run(d time.Duration) { w.RunUntil(d, func() bool { return false }) }

// RunUntil lets time pass until done returns true, and reports whether that happened within
// the limit. It calls done once in each millisecond of virtual time.
func (w *World) RunUntil(limit time.Duration, done func() bool) bool {
	for end := w.now + limit; !done(); {
		if w.now == end {
			return false
		}
		next := min(w.now+time.Millisecond, end)
		for len(w.events) > 0 && w.events[0].at <= next {
			e := heap.Pop(&w.events).(event)
			w.now = e.at
			e.do()
		}
		w.now = next
	}
	return true
}

// schedule has do called at the virtual time t. Events with the same time run in the order in
// which they were scheduled.
func (w *World) schedule(t time.Duration, do func()) {
	w.serial++
	heap.Push(&w.events, event{t, w.serial, do})
}

type event struct {
	at     time.Duration
	serial uint64
	do     func()
}

// An eventQueue is a heap with the earliest event first.
type eventQueue []event

func (q eventQueue) Len() int      { return len(q) }
func (q eventQueue) Swap(i, j int) { q[i], q[j] = q[j], q[i] }
func (q eventQueue) Less(i, j int) bool {
	return q[i].at < q[j].at || q[i].at == q[j].at && q[i].serial < q[j].serial
}
func (q *eventQueue) Push(e any) { *q = append(*q, e.(event)) }
func (q *eventQueue) Pop() any {
	e := (*q)[len(*q)-1]
	*q = (*q)[:len(*q)-1]
	return e
}
