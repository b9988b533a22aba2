package radio

import (
	"context"
	"time"

	"broadside/driver"
	"broadside/internal/base/wake"
)

const (
	// settleTime is long enough for udev to finish with a new card, and for a burst of
	// changes to end.
	settleTime = 250 * time.Millisecond
	// pollEvery bounds how late a change is noticed if the kernel's notification is lost.
	pollEvery = 5 * time.Second
	minRetry  = time.Second
	maxRetry  = 30 * time.Second

	// A link is unstable once it has been lost more than toleratedLosses times without ever
	// staying up for steadyTime.
	toleratedLosses = 8
	steadyTime      = 2 * time.Minute
)

// A pause is a wait between attempts. It normally lasts for longest, but a change to any
// interface cuts it to shortest.
type pause struct{ shortest, longest time.Duration }

// retries paces the attempts to connect, so that the daemon does not retry at full speed
// against another program or a failing card.
type retries struct {
	failures int // failed attempts in a row
	losses   int // times the link was lost since it last stayed up for steadyTime
	upSince  time.Time
}

func backOff(times int) pause {
	d := min(minRetry<<min(times, 8), maxRetry)
	return pause{d, d}
}

func (r *retries) connected() {
	r.failures = 0
	r.upSince = time.Now()
}

// afterFailure returns the pause after a failed attempt. A change to an interface may
// shorten it only for the kinds of fault where the attempt made no changes itself.
func (r *retries) afterFailure(kind driver.Kind) pause {
	if kind == driver.Missing || kind == driver.Blocked || kind == driver.Disturbed {
		return pause{minRetry, pollEvery}
	}
	r.failures++
	return backOff(r.failures - 1)
}

func (r *retries) afterLoss() pause {
	r.losses++
	if r.losses <= toleratedLosses {
		return pause{settleTime, settleTime}
	}
	return backOff(r.losses - toleratedLosses)
}

// forgetOldLosses clears the count of losses once the link has stayed up for
// steadyTime. Call it only while the link is up.
func (r *retries) forgetOldLosses() {
	if time.Since(r.upSince) >= steadyTime {
		r.losses = 0
	}
}

func (r *retries) unstable() bool { return r.losses > toleratedLosses }

// wait sleeps for the pause p. If the card appears or disappears, it ends after
// settleTime, whatever p is.
func (m *Manager) wait(ctx context.Context, p pause) {
	began, index := time.Now(), m.machine.index()
	for end := p.longest; ; {
		left := end - time.Since(began)
		changed := wake.SleepUnless(ctx, left, m.changes)
		if !changed || left <= 0 {
			return
		}
		soon := time.Since(began) + settleTime
		if m.machine.index() == index {
			soon = max(soon, p.shortest)
		}
		end = min(end, soon)
	}
}
