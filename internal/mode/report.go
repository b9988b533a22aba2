package mode

import (
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"broadside/internal/status"
)

// reportPatience is how long a mode that hangs can hold up `status`, once.
const reportPatience = time.Second

// An answer is a Report that has been asked for.
type answer struct {
	due  time.Time
	done chan struct{}

	Report
	detail json.RawMessage
	err    error
}

// Report returns the state of each mode, and their warnings.
func (s *Supervisor) Report() (modes map[string]status.Mode, health []status.Warning) {
	modes = map[string]status.Mode{}
	for _, r := range s.runners {
		mode, warnings := r.report()
		modes[r.Name], health = mode, append(health, warnings...)
	}
	return modes, health
}

func (r *runner) report() (status.Mode, []status.Warning) {
	a := r.ask()
	mode := status.Mode{State: status.ModeRunning, Addresses: map[string]string{}, Summary: a.Summary, Counters: a.Counters, Detail: a.detail}
	faults := []error{a.err}
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, part := range slices.Sorted(maps.Keys(r.faults)) {
		faults = append(faults, r.faults[part])
	}
	for name, link := range r.links {
		if link != (Link{}) {
			mode.Addresses[name] = link.Prefix.String()
		}
	}
	if len(mode.Addresses) == 0 && len(r.Sources) > 0 {
		mode.State = status.ModeWaiting
	}
	i := slices.IndexFunc(faults, func(err error) bool { return err != nil })
	if i < 0 {
		return mode, a.Health
	}
	mode.State = status.ModeFailed
	cause, hint, _ := strings.Cut(faults[i].Error(), "\n")
	return mode, append(slices.Clone(a.Health), status.Warning{
		Code: "mode_failed", Message: "[" + r.Name + "] is not working: " + cause,
		Hint: strings.TrimSpace(strings.ReplaceAll(hint, "\n", " ") + " It is tried again by itself, and raw sync goes on."),
	})
}

// ask has one question out at a time, so that a mode that hangs gathers no goroutines.
func (r *runner) ask() *answer {
	r.mu.Lock()
	a := r.asking
	if a == nil {
		a = &answer{due: time.Now().Add(reportPatience), done: make(chan struct{})}
		r.asking = a
		go r.answer(a)
	}
	r.mu.Unlock()
	select {
	case <-a.done:
		return a
	case <-time.After(time.Until(a.due)):
		return &answer{err: errors.New("it does not answer\nRestart the daemon if this lasts.")} //nolint:staticcheck // a hint is a sentence
	}
}

func (r *runner) answer(a *answer) {
	a.err = guard(func() (err error) {
		a.Report = r.Mode.Report()
		if a.Detail != nil {
			a.detail, err = json.Marshal(a.Detail)
		}
		return err
	})
	r.mu.Lock()
	r.asking = nil
	r.mu.Unlock()
	close(a.done)
}
