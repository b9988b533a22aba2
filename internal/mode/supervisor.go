package mode

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"sync"
	"time"

	"broadside/internal/base/wake"
	"broadside/internal/status"
)

const (
	// A task that fails is restarted after firstRetryDelay. The delay then doubles with each
	// failure, up to maxRetryDelay.
	firstRetryDelay, maxRetryDelay = 500 * time.Millisecond, 30 * time.Second
	// recoveryTime is how long a restarted task must run before its fault is cleared.
	recoveryTime = 2 * time.Second
	// stopTimeout is the longest that the modes can delay the daemon's shutdown.
	stopTimeout = 5 * time.Second
	// serveStopTimeout is the first part of stopTimeout, during which the Serve calls are
	// stopping but the Run calls still continue.
	serveStopTimeout = 3 * time.Second
)

// A Supervisor runs modes. It implements daemon.Extension.
type Supervisor struct{ runners []*runner }

// A runner runs the tasks of one mode and tracks their state. The tasks are the mode's Run, and its
// Serve on each interface.
type runner struct {
	Plan
	log *slog.Logger

	mu            sync.Mutex
	links         map[string]Link  // by interface
	faults        map[string]error // by interface; the fault of Run has the key ""
	pendingReport *reportCall      // nil unless a call of Report is in progress
}

// NewSupervisor returns a Supervisor for the given modes.
func NewSupervisor(log *slog.Logger, plans ...Plan) *Supervisor {
	s := &Supervisor{}
	for _, plan := range plans {
		s.runners = append(s.runners, &runner{Plan: plan, log: log.With("mode", plan.Name), links: map[string]Link{}, faults: map[string]error{}})
	}
	return s
}

// Run runs the modes until ctx ends. It stops every Serve before any Run, because the Run of one
// mode holds the IP address that the others need to tell their peers that they are leaving.
func (s *Supervisor) Run(ctx context.Context) {
	runCtx, stopRuns := context.WithCancel(context.WithoutCancel(ctx))
	var running, serving sync.WaitGroup
	for _, r := range s.runners {
		running.Go(func() { r.runWithRetry(runCtx, "", r.Mode.Run) })
		for _, watcher := range r.LinkWatchers {
			serving.Go(func() { r.serveInterface(ctx, watcher) })
		}
	}
	<-ctx.Done()
	deadline := time.Now().Add(stopTimeout)
	waitAtMost(serveStopTimeout, &serving)
	stopRuns()
	waitAtMost(time.Until(deadline), &serving, &running)
}

func waitAtMost(timeout time.Duration, groups ...*sync.WaitGroup) {
	stopped := make(chan struct{})
	go func() {
		for _, g := range groups {
			g.Wait()
		}
		close(stopped)
	}()
	select {
	case <-stopped:
	case <-time.After(timeout):
	}
}

// Routes returns the routes of all the modes.
func (s *Supervisor) Routes() map[string]status.Route {
	all := map[string]status.Route{}
	for _, r := range s.runners {
		maps.Copy(all, r.Mode.Routes())
	}
	return all
}

// serveInterface runs the mode's Serve on an interface, and restarts it whenever the link changes.
func (r *runner) serveInterface(ctx context.Context, watcher LinkWatcher) {
	for link := (Link{}); ctx.Err() == nil; {
		r.mu.Lock()
		r.links[watcher.Name()] = link
		delete(r.faults, watcher.Name())
		r.mu.Unlock()
		linkCtx, cancel := context.WithCancel(ctx)
		var serving sync.WaitGroup
		if current := link; current != (Link{}) {
			serving.Go(func() {
				r.runWithRetry(linkCtx, watcher.Name(), func(ctx context.Context) error { return r.Mode.Serve(ctx, current) })
			})
		}
		link = watcher.Await(ctx, link)
		cancel()
		serving.Wait()
	}
}

// runWithRetry runs a task again each time that it fails. It returns when the task returns nil or
// ctx ends.
func (r *runner) runWithRetry(ctx context.Context, task string, run func(context.Context) error) {
	for delay := firstRetryDelay; ; delay = min(2*delay, maxRetryDelay) {
		start := time.Now()
		recovered := time.AfterFunc(recoveryTime, func() { r.setFault(task, nil) })
		attemptCtx, cancel := context.WithCancel(ctx)
		err := catchPanic(func() error { return run(attemptCtx) })
		cancel()
		recovered.Stop()
		if ctx.Err() != nil {
			return
		}
		r.setFault(task, err)
		if time.Since(start) > maxRetryDelay {
			delay = firstRetryDelay
		}
		if err == nil {
			return
		}
		if !wake.Sleep(ctx, delay) {
			return
		}
	}
}

// setFault records the fault of a task, or clears it if err is nil. A fault that repeats is logged
// only once.
func (r *runner) setFault(task string, err error) {
	r.mu.Lock()
	last := r.faults[task]
	r.faults[task] = err
	r.mu.Unlock()
	if err == nil || last != nil && last.Error() == err.Error() {
		return
	}
	if c, ok := errors.AsType[*panicError](err); ok {
		r.log.Error("the mode crashed, and is started again", "error", err, "stack", string(c.stack))
	} else {
		r.log.Warn("the mode failed, and is tried again", "error", err)
	}
}
