package rogue

import (
	"time"

	"broadside/internal/proto/wire"
)

// Mixed runs nine different attacks behind one radio. Each time the rogue acts, each of the
// nine may send one frame.
func Mixed(r *Rogue) {
	members := []*Rogue{
		New(1, r.Victims, 10_000, time.Millisecond, Beacons),
		New(2, r.Victims, Endless, 5*time.Millisecond, Garbage),
		New(3, r.Victims, Endless, 10*time.Millisecond, Requests),
		New(4, r.Victims, Endless, 20*time.Millisecond, ForgedCertificates),
		New(5, r.Victims, Endless, 20*time.Millisecond, ForgedRecords),
		New(6, r.Victims, Endless, 50*time.Millisecond, Undelivered),
		New(7, r.Victims, Endless, 50*time.Millisecond, WrongBlocks),
		New(8, r.Victims, 1, 10*time.Millisecond, FalseAcks(false)),
		New(9, r.Victims, 1, 10*time.Millisecond, FalseData(false, wire.Lack, wire.BroadcastData, wire.Coded)),
	}
	r.hear = func(f frame) {
		for _, m := range members {
			m.Overhear(0, f.from, f.to, f.payload)
		}
	}
	r.act = func(now time.Duration) {
		for _, m := range members {
			payload, to := m.Next(now, nil)
			if payload != nil {
				r.queue = append(r.queue, frame{m.Source(), to, payload})
			}
		}
	}
}
