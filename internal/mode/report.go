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

// reportTimeout is how long `status` waits for a mode's Report. A mode that hangs causes this delay
// only once.
const reportTimeout = time.Second

// A reportCall is one call of a mode's Report method. The results are valid once done is closed.
type reportCall struct {
	deadline time.Time
	done     chan struct{}

	Report
	detail json.RawMessage
	err    error
}

// Report returns the state of each mode, and their warnings.
func (s *Supervisor) Report() (modes map[string]status.Mode, health []status.Warning) {
	modes = map[string]status.Mode{}
	for _, r := range s.runners {
		mode, warnings := r.report()
		modes[r.Name] = mode
		health = append(health, warnings...)
	}
	return modes, health
}

func (r *runner) report() (status.Mode, []status.Warning) {
	call := r.fetchReport()
	mode := status.Mode{State: status.ModeRunning, Addresses: map[string]string{}, Summary: call.Summary, Counters: call.Counters, Detail: call.detail}
	faults := []error{call.err}
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, task := range slices.Sorted(maps.Keys(r.faults)) {
		faults = append(faults, r.faults[task])
	}
	for name, link := range r.links {
		if link != (Link{}) {
			mode.Addresses[name] = link.Prefix.String()
		}
	}
	if len(mode.Addresses) == 0 && len(r.LinkWatchers) > 0 {
		mode.State = status.ModeWaiting
	}
	i := slices.IndexFunc(faults, func(err error) bool { return err != nil })
	if i < 0 {
		return mode, call.Health
	}
	mode.State = status.ModeFailed
	cause, hint, _ := strings.Cut(faults[i].Error(), "\n")
	return mode, append(slices.Clone(call.Health), status.Warning{
		Code: "mode_failed", Message: "[" + r.Name + "] is not working: " + cause,
		Hint: strings.TrimSpace(strings.ReplaceAll(hint, "\n", " ") + " It is tried again by itself, and raw sync goes on."),
	})
}

// fetchReport calls the mode's Report method, with a timeout. Only one call runs at a time, so
// goroutines do not pile up if the mode hangs.
func (r *runner) fetchReport() *reportCall {
	r.mu.Lock()
	call := r.pendingReport
	if call == nil {
		call = &reportCall{deadline: time.Now().Add(reportTimeout), done: make(chan struct{})}
		r.pendingReport = call
		go r.callReport(call)
	}
	r.mu.Unlock()
	select {
	case <-call.done:
		return call
	case <-time.After(time.Until(call.deadline)):
		return &reportCall{err: errors.New("it does not answer\nRestart the daemon if this lasts.")} //nolint:staticcheck // the hint after the newline is a whole sentence
	}
}

func (r *runner) callReport(call *reportCall) {
	call.err = catchPanic(func() (err error) {
		call.Report = r.Mode.Report()
		if call.Detail != nil {
			call.detail, err = json.Marshal(call.Detail)
		}
		return err
	})
	r.mu.Lock()
	r.pendingReport = nil
	r.mu.Unlock()
	close(call.done)
}
