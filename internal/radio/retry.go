package radio

import (
	"context"
	"time"

	"broadside/driver"
	"broadside/internal/base/wake"
)

const (
	// settleTime lets udev finish with a new card, and a burst of changes pass.
	settleTime = 250 * time.Millisecond
	// pollEvery bounds how late a change is seen if the kernel's word of it is lost.
	pollEvery  = 5 * time.Second
	firstRetry = time.Second
	lastRetry  = 30 * time.Second

	// A link is unstable once it has been lost freeLosses times without ever
	// lasting steadyTime.
	freeLosses = 8
	steadyTime = 2 * time.Minute
)

// A pause lasts for most, but only for least if an interface changes.
type pause struct{ least, most time.Duration }

// retries paces the attempts, so that the daemon does not wrestle with another
// program or a dying card at full speed.
type retries struct {
	failures int // attempts in a row
	losses   int
	upSince  time.Time
}

func backOff(times int) pause {
	d := min(firstRetry<<min(times, 8), lastRetry)
	return pause{d, d}
}

func (r *retries) connected() { r.failures, r.upSince = 0, time.Now() }

// afterFailure heeds changes only if the attempt made none of its own.
func (r *retries) afterFailure(kind driver.Kind) pause {
	if kind == driver.Missing || kind == driver.Blocked || kind == driver.Disturbed {
		return pause{firstRetry, pollEvery}
	}
	r.failures++
	return backOff(r.failures - 1)
}

func (r *retries) afterLoss() pause {
	r.losses++
	if r.losses <= freeLosses {
		return pause{settleTime, settleTime}
	}
	return backOff(r.losses - freeLosses)
}

// unstable is asked while the link is up.
func (r *retries) unstable() bool {
	if time.Since(r.upSince) >= steadyTime {
		r.losses = 0
	}
	return r.losses > freeLosses
}

// wait ends early for a card that has come or gone, whatever the pause.
func (k *Manager) wait(ctx context.Context, p pause) {
	began, index := time.Now(), k.machine.index()
	for end := p.most; ; {
		if left := end - time.Since(began); !wake.SleepUnless(ctx, left, k.changes) || left <= 0 {
			return
		}
		soon := time.Since(began) + settleTime
		if k.machine.index() == index {
			soon = max(soon, p.least)
		}
		end = min(end, soon)
	}
}
