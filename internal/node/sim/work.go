package sim

import (
	"time"

	"broadside/internal/node/lane"
)

// A queue is a device's queue for one kind of slow work.
type queue struct {
	idleAt time.Duration
	// overrun is the time of all signatures so far. It is known only once a piece
	// has run, and delays those that were queued behind it.
	overrun time.Duration
}

// Stall holds up all the slow work that is handed over in the time to come, as
// an SD card does now and then.
func (d *Device) Stall(length time.Duration) {
	for i := range d.lanes {
		d.lanes[i].idleAt = max(d.lanes[i].idleAt, d.world.now+length)
	}
}

// Do implements lane.Worker.
func (d *Device) Do(id lane.Lane, work func(), done func(now time.Duration)) {
	w, l, boot, overrun := d.world, &d.lanes[id], d.boots, d.lanes[id].overrun
	l.idleAt = max(l.idleAt, w.now) + d.JobTime
	if id == lane.Commit {
		l.idleAt += d.CommitTime
	}
	finish := func() {
		if d.boots == boot {
			done(w.now)
			d.pump()
		}
	}
	var begin func()
	begin = func() {
		if d.boots != boot {
			return
		}
		if late := l.overrun - overrun; late > 0 {
			overrun = l.overrun
			w.at(w.now+late, begin)
		} else if extra := d.perform(id, work); extra > 0 {
			l.overrun, l.idleAt = l.overrun+extra, l.idleAt+extra
			w.at(w.now+extra, finish)
		} else {
			finish()
		}
	}
	w.at(l.idleAt, begin)
}

// perform returns the time that work spent on signatures.
func (d *Device) perform(id lane.Lane, work func()) time.Duration {
	before := d.Trust.Signatures()
	work()
	if d.Worked != nil {
		d.Worked(id)
	}
	return time.Duration(d.Trust.Signatures()-before) * d.SignatureTime
}
