// Package sim runs real nodes on an emulated radio, in virtual time and on one
// goroutine, so that a seed always gives the same run. The demo and the protocol
// tests use it.
package sim

import (
	"container/heap"
	"crypto/sha256"
	"math/rand/v2"
	"time"
)

// A World is devices that share one half-duplex channel.
type World struct {
	// Path says how a frame of size bytes fares from one device to another at
	// this moment. While it is nil, nobody is in range.
	Path func(from, to *Device, size int) Path
	// Apart, if set, says that two devices may send at once, as neither senses the other.
	// Their frames do not collide anywhere.
	Apart func(a, b *Device) bool
	// Tap, if set, sees each frame as it leaves, and may change it. The frame is
	// good only during the call.
	Tap func(from *Device, frame []byte)

	random  *rand.Rand
	now     time.Duration
	events  events
	serial  uint64
	devices []*Device

	onAir    []*Device
	busy     time.Duration
	lastTurn int
	digest   [sha256.Size]byte
}

// New returns an empty world.
func New(seed uint64) *World { return &World{random: rand.New(rand.NewPCG(seed, 0))} }

// Now returns the virtual time.
func (w *World) Now() time.Duration { return w.now }

// Busy returns the airtime of all the frames so far.
func (w *World) Busy() time.Duration { return w.busy }

// Run lets the given time pass.
func (w *World) Run(d time.Duration) { w.RunUntil(d, func() bool { return false }) }

// RunUntil lets time pass until done holds, which it asks every millisecond, and
// reports whether it did within the limit.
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

func (w *World) at(t time.Duration, do func()) {
	w.serial++
	heap.Push(&w.events, event{t, w.serial, do})
}

type event struct {
	at     time.Duration
	serial uint64
	do     func()
}

type events []event

func (q events) Len() int      { return len(q) }
func (q events) Swap(i, j int) { q[i], q[j] = q[j], q[i] }
func (q events) Less(i, j int) bool {
	return q[i].at < q[j].at || q[i].at == q[j].at && q[i].serial < q[j].serial
}
func (q *events) Push(e any) { *q = append(*q, e.(event)) }
func (q *events) Pop() any {
	e := (*q)[len(*q)-1]
	*q = (*q)[:len(*q)-1]
	return e
}
