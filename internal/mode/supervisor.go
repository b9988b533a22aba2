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
	// A part that fails is tried again after firstPause, and then ever more seldom.
	firstPause, lastPause = 500 * time.Millisecond, 30 * time.Second
	// recoveryTime is how long a part has to run for its fault to be over.
	recoveryTime = 2 * time.Second
	// stopPatience is how long a mode can keep the daemon from ending. Serve has the
	// first farewellTime of that to itself.
	stopPatience, farewellTime = 5 * time.Second, 3 * time.Second
)

// A Supervisor runs modes. It implements daemon.Extension.
type Supervisor struct{ runners []*runner }

// A runner is one mode, with what is known of its parts: Run, and Serve on each interface.
type runner struct {
	Plan
	log *slog.Logger

	mu     sync.Mutex
	links  map[string]Link  // by interface
	faults map[string]error // by interface, and under "" that of Run
	asking *answer          // nil unless a Report is under way
}

// NewSupervisor returns the Supervisor of the modes that are enabled.
func NewSupervisor(log *slog.Logger, plans ...Plan) *Supervisor {
	s := &Supervisor{}
	for _, plan := range plans {
		s.runners = append(s.runners, &runner{Plan: plan, log: log.With("mode", plan.Name), links: map[string]Link{}, faults: map[string]error{}})
	}
	return s
}

// Run runs the modes until ctx ends. Every Serve is ended before any Run, as one mode's
// Run keeps the address from which the others take their leave.
func (s *Supervisor) Run(ctx context.Context) {
	runLife, endRuns := context.WithCancel(context.WithoutCancel(ctx))
	var running, serving sync.WaitGroup
	for _, r := range s.runners {
		running.Go(func() { r.persist(runLife, "", r.Mode.Run) })
		for _, source := range r.Sources {
			serving.Go(func() { r.follow(ctx, source) })
		}
	}
	<-ctx.Done()
	giveUp := time.Now().Add(stopPatience)
	waitAtMost(farewellTime, &serving)
	endRuns()
	waitAtMost(time.Until(giveUp), &serving, &running)
}

func waitAtMost(patience time.Duration, groups ...*sync.WaitGroup) {
	stopped := make(chan struct{})
	go func() {
		for _, g := range groups {
			g.Wait()
		}
		close(stopped)
	}()
	select {
	case <-stopped:
	case <-time.After(patience):
	}
}

// Routes returns those of all the modes.
func (s *Supervisor) Routes() map[string]status.Route {
	all := map[string]status.Route{}
	for _, r := range s.runners {
		maps.Copy(all, r.Mode.Routes())
	}
	return all
}

// follow serves each link that an interface has, in turn.
func (r *runner) follow(ctx context.Context, source Source) {
	for link := (Link{}); ctx.Err() == nil; {
		r.mu.Lock()
		r.links[source.Name()] = link
		delete(r.faults, source.Name())
		r.mu.Unlock()
		life, end := context.WithCancel(ctx)
		var serving sync.WaitGroup
		if now := link; now != (Link{}) {
			serving.Go(func() {
				r.persist(life, source.Name(), func(ctx context.Context) error { return r.Mode.Serve(ctx, now) })
			})
		}
		link = source.Await(ctx, link)
		end()
		serving.Wait()
	}
}

// persist runs a part again each time that it fails, until it or ctx ends.
func (r *runner) persist(ctx context.Context, part string, run func(context.Context) error) {
	for pause := firstPause; ; pause = min(2*pause, lastPause) {
		start, recovered := time.Now(), time.AfterFunc(recoveryTime, func() { r.setFault(part, nil) })
		attempt, end := context.WithCancel(ctx)
		err := guard(func() error { return run(attempt) })
		end()
		recovered.Stop()
		if ctx.Err() != nil {
			return
		}
		r.setFault(part, err)
		if time.Since(start) > lastPause {
			pause = firstPause
		}
		if err == nil || !wake.Sleep(ctx, pause) {
			return
		}
	}
}

// setFault logs a fault once, however often it repeats.
func (r *runner) setFault(part string, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	last := r.faults[part]
	r.faults[part] = err
	if err == nil || last != nil && last.Error() == err.Error() {
		return
	}
	if c, ok := errors.AsType[*crash](err); ok {
		r.log.Error("the mode crashed, and is started again", "error", err, "stack", string(c.stack))
	} else {
		r.log.Warn("the mode failed, and is tried again", "error", err)
	}
}
