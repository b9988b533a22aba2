// Package hook runs the on_update command once for each file that changes. If the daemon stops
// before a run, the run is made after the next start. The package never makes the store wait,
// and the only file that it writes is its own log of past runs.
package hook

import (
	"context"
	"errors"
	"iter"
	"log/slog"
	"maps"
	"os"
	"slices"
	"strings"
	"sync"

	"broadside/certs"
	"broadside/internal/base/wake"
	"broadside/internal/status"
)

// maxWaiting limits the files that wait for a run. A change beyond the limit is not queued. It
// is found as a missed run at the next start, or when the command changes.
const maxWaiting = 250_000

// A Runner runs the command for one file at a time, in the order of the changes.
// A file that changes again while it waits gets one run, for its last change.
type Runner struct {
	// store is the store's folder. If the daemon is root, the command runs as that folder's
	// owner.
	store string
	log   *slog.Logger
	wake  wake.Signal
	// runLog is used only by the goroutine that calls Run or Drain. It is nil after reading or
	// writing it has failed.
	runLog *runLog

	mu         sync.Mutex
	command    []string
	newCommand bool     // true if the command has changed since the last search for missed runs
	order      []string // the keys of waiting, which are paths, oldest first
	waiting    map[string]Change
	failure    error // the error of the last run, or nil
}

// New returns a runner with no command.
func New(store string, log *slog.Logger) *Runner {
	return &Runner{store: store, log: log, wake: wake.NewSignal(), runLog: &runLog{store: store}}
}

// SetCommand replaces the program and its arguments. With an empty command, nothing is run.
func (r *Runner) SetCommand(command []string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !slices.Equal(command, r.command) {
		r.command = command
		r.newCommand = len(command) > 0
		r.failure = nil
		r.wake.Notify()
	}
}

// Add queues a run of the command for a change. It does not wait for the run.
func (r *Runner) Add(c Change) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.enqueue(c)
}

// enqueue is Add for a caller that holds r.mu.
func (r *Runner) enqueue(c Change) {
	switch _, known := r.waiting[c.Path]; {
	case len(r.command) == 0:
		return
	case len(r.order) == 0:
		r.order = []string{c.Path}
		r.waiting = map[string]Change{}
	case !known && len(r.order) == maxWaiting:
		r.failure = errors.New("it is too slow to keep up with the files that change")
		return
	case !known:
		r.order = append(r.order, c.Path)
	}
	r.waiting[c.Path] = c
	r.wake.Notify()
}

// Run runs the command for queued changes until ctx ends. At the start, and whenever the
// command changes, it also queues the runs that were missed. held yields the store's latest
// certificate for each file, and whether that version is installed.
func (r *Runner) Run(ctx context.Context, held iter.Seq2[*certs.Certificate, bool]) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-r.wake:
		}
		r.mu.Lock()
		commandChanged := r.newCommand
		r.newCommand = false
		r.mu.Unlock()
		if commandChanged {
			r.queueMissedRuns(held)
		}
		r.Drain(ctx)
	}
}

// queueMissedRuns queues a run for each file whose state in the store differs from the run log.
func (r *Runner) queueMissedRuns(held iter.Seq2[*certs.Certificate, bool]) {
	r.runLog = &runLog{store: r.store}
	reported, _, err := r.runLog.read()
	if err != nil {
		r.disableRecord(err)
		return
	}
	add := func(c Change) {
		// The store can forget a file that is still in the files folder. Do not report such a
		// file as removed.
		if c.digest == removedMark && isFile(c.Path) {
			return
		}
		r.mu.Lock()
		defer r.mu.Unlock()
		if _, known := r.waiting[c.Path]; !known { // A queued change may be newer than this one.
			r.enqueue(c)
		}
	}
	for cert, present := range held {
		c := ChangeOf(r.store, cert, present)
		if digest, known := reported[c.file()]; digest != c.digest && (known || present) {
			add(c)
		}
		delete(reported, c.file())
	}
	for _, file := range slices.Sorted(maps.Keys(reported)) {
		provider, name, _ := strings.Cut(file, "/")
		add(ChangeOf(r.store, &certs.Certificate{Provider: provider, Name: name}, false))
	}
}

func isFile(path string) bool {
	info, err := os.Lstat(path)
	return err == nil && info.Mode().IsRegular()
}

func (r *Runner) disableRecord(err error) {
	r.runLog = nil
	r.log.Warn("the runs of on_update are not recorded, so a restart may repeat or miss some", "error", err)
}

// Drain runs the command for queued changes until the queue is empty or ctx ends.
func (r *Runner) Drain(ctx context.Context) {
	for {
		command, c := r.next()
		if command == nil || ctx.Err() != nil {
			return
		}
		reported, err := run(ctx, r.store, command, c)
		r.mu.Lock()
		firstFailure := r.failure == nil
		r.failure = err
		r.mu.Unlock()
		if err != nil && firstFailure && ctx.Err() == nil {
			r.log.Warn("on_update failed", "error", err)
		}
		if reported && r.runLog != nil {
			if err := r.runLog.add(c.file(), c.digest); err != nil {
				r.disableRecord(err)
			}
		}
	}
}

// next removes the oldest change from the queue, and returns it with the command to run. The
// command is nil if there is nothing to run.
func (r *Runner) next() (command []string, c Change) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.order) == 0 || len(r.command) == 0 {
		r.order, r.waiting = nil, nil
		return nil, c
	}
	c = r.waiting[r.order[0]]
	delete(r.waiting, r.order[0])
	r.order = r.order[1:]
	return r.command, c
}

// Health returns a warning if the last run failed.
func (r *Runner) Health() []status.Warning {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.failure == nil {
		return nil
	}
	return []status.Warning{{
		Code: "on_update_failed", Message: "on_update failed: " + r.failure.Error(),
		Hint: "The file itself is as it should be. The command gets its path as a last argument, and runs as the service's user.",
	}}
}
