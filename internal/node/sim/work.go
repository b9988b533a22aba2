package sim

import (
	"time"

	"broadside/internal/node/workqueue"
)

// A queueTiming says when the jobs of one work queue run.
type queueTiming struct {
	// idleAt is when the last job in the work queue is expected to end.
	idleAt time.Duration
	// signatureTime is the total time that the work queue has spent on signature checks. A job's part
	// of it is known only after the job has run, and delays the jobs that were queued behind it.
	signatureTime time.Duration
}

// Stall makes the jobs that the node hands over from now on wait until length has passed. An SD
// card stalls like this now and then.
func (d *Device) Stall(length time.Duration) {
	for i := range d.queues {
		d.queues[i].idleAt = max(d.queues[i].idleAt, d.world.now+length)
	}
}

// Do implements workqueue.Worker.
func (d *Device) Do(id workqueue.ID, work func(), done func(now time.Duration)) {
	w, l := d.world, &d.queues[id]
	stops := d.stops
	allowedFor := l.signatureTime // This much is already included in the job's scheduled time.
	l.idleAt = max(l.idleAt, w.now) + d.JobTime
	if id == workqueue.Commit {
		l.idleAt += d.CommitTime
	}
	finish := func() {
		if d.stops == stops {
			done(w.now)
			d.fillQueue()
		}
	}
	var begin func()
	begin = func() {
		if d.stops != stops {
			return
		}
		if delay := l.signatureTime - allowedFor; delay > 0 {
			allowedFor = l.signatureTime
			w.schedule(w.now+delay, begin)
			return
		}
		signatureTime := d.runJob(id, work)
		if signatureTime <= 0 {
			finish()
			return
		}
		l.signatureTime += signatureTime
		l.idleAt += signatureTime
		w.schedule(w.now+signatureTime, finish)
	}
	w.schedule(l.idleAt, begin)
}

// runJob calls work, and returns the virtual time that its signature checks take.
func (d *Device) runJob(id workqueue.ID, work func()) time.Duration {
	before := d.Trust.Signatures()
	work()
	if d.AfterJob != nil {
		d.AfterJob(id)
	}
	return time.Duration(d.Trust.Signatures()-before) * d.SignatureTime
}
