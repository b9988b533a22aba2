// Package hook runs the on_update command, once for each file that changes, also if
// the daemon stops before its turn. It never makes the store wait.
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

// maxWaiting bounds the files that wait for a run. Any more are owed.
const maxWaiting = 250_000

// A Runner runs the command for one file at a time, in the order of the changes.
// A file that changes again while it waits gets one run, for its last change.
type Runner struct {
	store string // its folder. Root runs the command as the owner
	log   *slog.Logger
	wake  wake.Signal
	// record belongs to the goroutine that calls Run or Drain. It is nil once it has failed.
	record *record

	mu         sync.Mutex
	command    []string
	newCommand bool     // since the last look for runs that are owed
	order      []string // paths
	waiting    map[string]Change
	failure    error // of the last run
}

// New returns a runner with no command.
func New(store string, log *slog.Logger) *Runner {
	return &Runner{store: store, log: log, wake: wake.NewSignal(), record: &record{store: store}}
}

// SetCommand replaces the program and its arguments. Empty means none.
func (r *Runner) SetCommand(command []string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !slices.Equal(command, r.command) {
		r.command, r.newCommand, r.failure = command, len(command) > 0, nil
		r.wake.Notify()
	}
}

// Add has the command run for a change.
func (r *Runner) Add(c Change) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.enqueue(c)
}

func (r *Runner) enqueue(c Change) {
	switch _, known := r.waiting[c.Path]; {
	case len(r.command) == 0:
		return
	case len(r.order) == 0:
		r.order, r.waiting = []string{c.Path}, map[string]Change{}
	case !known && len(r.order) == maxWaiting:
		r.failure = errors.New("it is too slow to be told of every file")
		return
	case !known:
		r.order = append(r.order, c.Path)
	}
	r.waiting[c.Path] = c
	r.wake.Notify()
}

// Run works until ctx ends. At first, and for each new command, it adds the runs that are
// owed. held gives the store's latest certificate of each file, and whether that is in place.
func (r *Runner) Run(ctx context.Context, held iter.Seq2[*certs.Certificate, bool]) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-r.wake:
		}
		r.mu.Lock()
		look := r.newCommand
		r.newCommand = false
		r.mu.Unlock()
		if look {
			r.addOwed(held)
		}
		r.Drain(ctx)
	}
}

func (r *Runner) addOwed(held iter.Seq2[*certs.Certificate, bool]) {
	r.record = &record{store: r.store}
	told, _, err := r.record.read()
	if err != nil {
		r.loseRecord(err)
		return
	}
	add := func(c Change) {
		// The store can lose track of a file that stays in view.
		if c.content == removed && isFile(c.Path) {
			return
		}
		r.mu.Lock()
		defer r.mu.Unlock()
		if _, known := r.waiting[c.Path]; !known { // that may be later than what held gave
			r.enqueue(c)
		}
	}
	for cert, present := range held {
		c := ChangeOf(r.store, cert, present)
		if content, known := told[c.file()]; content != c.content && (known || present) {
			add(c)
		}
		delete(told, c.file())
	}
	for _, file := range slices.Sorted(maps.Keys(told)) {
		provider, name, _ := strings.Cut(file, "/")
		add(ChangeOf(r.store, &certs.Certificate{Provider: provider, Name: name}, false))
	}
}

func isFile(path string) bool {
	info, err := os.Lstat(path)
	return err == nil && info.Mode().IsRegular()
}

func (r *Runner) loseRecord(err error) {
	r.record = nil
	r.log.Warn("the runs of on_update are not recorded, so a restart may repeat or miss some", "error", err)
}

// Drain works until no file waits, or ctx ends.
func (r *Runner) Drain(ctx context.Context) {
	for command, c := r.next(); command != nil && ctx.Err() == nil; command, c = r.next() {
		told, err := run(ctx, r.store, command, c)
		r.mu.Lock()
		first := r.failure == nil
		r.failure = err
		r.mu.Unlock()
		if err != nil && first && ctx.Err() == nil {
			r.log.Warn("on_update failed", "error", err)
		}
		if told && r.record != nil {
			if err := r.record.note(c.file(), c.content); err != nil {
				r.loseRecord(err)
			}
		}
	}
}

// next returns no command if nothing waits.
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

// Health has a warning while the last run is one that failed.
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
