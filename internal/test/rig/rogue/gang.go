package rogue

import (
	"time"

	"broadside/internal/proto/wire"
)

// Gang is nine rogues behind one radio. Each may send a frame at each of its paces.
func Gang(r *Rogue) {
	members := []*Rogue{
		New(1, r.Scene, 10_000, time.Millisecond, Beacons),
		New(2, r.Scene, Endless, 5*time.Millisecond, Garbage),
		New(3, r.Scene, Endless, 10*time.Millisecond, Requests),
		New(4, r.Scene, Endless, 20*time.Millisecond, ForgedCertificates),
		New(5, r.Scene, Endless, 20*time.Millisecond, ForgedRecords),
		New(6, r.Scene, Endless, 50*time.Millisecond, Undelivered),
		New(7, r.Scene, Endless, 50*time.Millisecond, WrongBlocks),
		New(8, r.Scene, 1, 10*time.Millisecond, FalseAcks(false)),
		New(9, r.Scene, 1, 10*time.Millisecond, FalseData(false, wire.Lack, wire.Shared, wire.Coded)),
	}
	r.hear = func(f frame) {
		for _, m := range members {
			m.Overhear(0, f.from, f.to, f.payload)
		}
	}
	r.act = func(now time.Duration) {
		for _, m := range members {
			if payload, to := m.Next(now, nil); payload != nil {
				r.queue = append(r.queue, frame{m.Source(), to, payload})
			}
		}
	}
}
