// Package hook runs the on_update command, once for each file that changes. It
// never makes the store wait.
package hook

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"broadside/internal/status"
	"broadside/internal/text"
	"broadside/internal/wake"
)

const (
	// Timeout is how long one run may take.
	Timeout = time.Minute
	// maxOutput is the bytes of a failed run's output that are kept.
	maxOutput = 400
	// maxWaiting bounds the files that wait for a run.
	maxWaiting = 250_000
	// outputGrace is for a command that leaves a child holding its output.
	outputGrace = 200 * time.Millisecond
)

// A Runner runs the command for one file at a time, in the order of the changes.
// A file that changes again while it waits gets one run, for its last change.
type Runner struct {
	// Store is the store's folder. Root runs the command as its owner.
	Store string
	Log   *slog.Logger

	mu      sync.Mutex
	command []string
	order   []string // paths
	waiting map[string]status.Event
	failure error // of the last run
	wake    wake.Bell
}

// New returns a runner with no command.
func New(store string, log *slog.Logger) *Runner {
	return &Runner{Store: store, Log: log, wake: wake.NewBell()}
}

// SetCommand replaces the program and its arguments. Empty means none.
func (r *Runner) SetCommand(command []string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !slices.Equal(command, r.command) {
		r.command, r.failure = command, nil
	}
}

// Add takes an event about a file.
func (r *Runner) Add(e status.Event) {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch _, known := r.waiting[e.File.Path]; {
	case len(r.command) == 0:
		return
	case len(r.order) == 0:
		r.order, r.waiting = []string{e.File.Path}, map[string]status.Event{}
	case !known && len(r.order) == maxWaiting:
		r.failure = errors.New("it is too slow to be told of every file")
		return
	case !known:
		r.order = append(r.order, e.File.Path)
	}
	r.waiting[e.File.Path] = e
	r.wake.Ring()
}

// Run works until ctx ends.
func (r *Runner) Run(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-r.wake:
			r.Drain(ctx)
		}
	}
}

// Drain works until no file waits, or ctx ends.
func (r *Runner) Drain(ctx context.Context) {
	for command, e := r.next(); e.File != nil && ctx.Err() == nil; command, e = r.next() {
		err := r.run(ctx, command, e)
		r.mu.Lock()
		first := r.failure == nil
		r.failure = err
		r.mu.Unlock()
		if err != nil && first && ctx.Err() == nil {
			r.Log.Warn("on_update failed", "error", err)
		}
	}
}

func (r *Runner) next() (command []string, e status.Event) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.order) == 0 || len(r.command) == 0 {
		r.order, r.waiting = nil, nil
		return nil, e
	}
	e = r.waiting[r.order[0]]
	delete(r.waiting, r.order[0])
	r.order = r.order[1:]
	return r.command, e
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

func (r *Runner) run(ctx context.Context, command []string, e status.Event) error {
	ctx, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()
	// The path is absolute, so it cannot pass for a flag.
	cmd := exec.CommandContext(ctx, command[0], slices.Concat(command[1:], []string{e.File.Path})...)
	var output head
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = &output, &output, outputGrace
	cmd.Env = append(slices.DeleteFunc(os.Environ(), isForDaemon),
		"BROADSIDE_EVENT="+e.Type, "BROADSIDE_PATH="+e.File.Path, "BROADSIDE_PROVIDER="+e.File.Provider,
		"BROADSIDE_NAME="+e.File.Name, "BROADSIDE_VERSION="+strconv.FormatUint(uint64(e.File.Version), 10))
	err := runConfined(cmd, r.Store)
	if err == nil || errors.Is(err, exec.ErrWaitDelay) {
		return nil
	}
	if errors.Is(ctx.Err(), context.DeadlineExceeded) {
		err = fmt.Errorf("killed after %.0f s", Timeout.Seconds())
	}
	if said := strings.TrimSpace(string(output)); said != "" {
		err = fmt.Errorf("%w: %s", err, text.Safe(said))
	}
	return fmt.Errorf("%s, for %s/%s: %w", command[0], e.File.Provider, e.File.Name, err)
}

// isForDaemon picks the variables with which a child could speak for the daemon.
func isForDaemon(variable string) bool {
	return strings.HasPrefix(variable, "NOTIFY_SOCKET=") || strings.HasPrefix(variable, "WATCHDOG_")
}

// A head keeps the start of what is written to it.
type head []byte

func (h *head) Write(p []byte) (int, error) {
	*h = append(*h, p[:min(len(p), maxOutput-len(*h))]...)
	return len(p), nil
}
