package poll

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"sync"
	"time"

	"broadside/internal/base/wake"
	"broadside/internal/config"
	"broadside/internal/content/importer"
	"broadside/internal/status"
)

const (
	// minPollGap is the shortest time between two polls of a source. It keeps a network that goes
	// up and down from causing a burst of polls.
	minPollGap = time.Second
	// An unreachable source is tried again soon, because a name server or an uplink may become
	// available just after the route. It is tried often, because a try costs almost nothing.
	minUnreachableDelay = time.Second
	maxUnreachableDelay = time.Minute
	// A source that answers with an error is tried less often, to keep load off its server.
	minFailureDelay = 5 * time.Second
	maxFailureDelay = 15 * time.Minute
)

// A source is one repository and the state of its polls. All its times are on the monotonic clock.
type source struct {
	config.Source
	log       *slog.Logger
	pollNow   wake.Signal
	notBefore time.Time // the earliest time for the next poll, even if pollNow is notified

	mu         sync.Mutex
	last       outcome
	succeeded  time.Time
	next       time.Time
	polls      uint64
	files      uint64
	bytes      uint64
	inProgress *importer.Progress // nil unless files are arriving
}

func newSource(c config.Source, log *slog.Logger) *source {
	return &source{Source: c, log: log, pollNow: wake.NewSignal(), last: outcome{state: status.SourcePending}}
}

func (s *source) run(ctx context.Context, interval time.Duration, session *importer.PollSession, fetch fetcher) {
	repeats := 0 // how many polls in a row have ended in the same state
	for {
		running := wake.Sleep(ctx, time.Until(s.notBefore))
		if !running {
			return
		}
		s.notBefore = time.Now().Add(minPollGap)
		report, err := fetch(ctx, s.Source, session, s.recordProgress)
		s.recordReport(report)
		if ctx.Err() != nil {
			return
		}
		o := classify(report, err)
		if o.retryAfter > 0 {
			s.notBefore = time.Now().Add(o.retryAfter + rand.N(o.retryAfter/4))
		}
		// Restart the backoff when the state changes. Also restart it if the link delivered data
		// before it broke, because another try is then likely to deliver more.
		if o.state != s.last.state || o.state == status.SourceUnreachable && report.Bytes > 0 {
			repeats = 0
		}
		wait := max(jitter(nextDelay(o, repeats, interval)), time.Until(s.notBefore))
		s.recordOutcome(o, wait)
		woken := wake.SleepUnless(ctx, wait, s.pollNow)
		if woken {
			repeats = 0
		} else {
			repeats++
		}
	}
}

// nextDelay returns the time until the next poll. repeats is how many polls in a row before this
// one ended in the same state.
func nextDelay(o outcome, repeats int, interval time.Duration) time.Duration {
	doublings := min(repeats, 20)
	switch {
	case o.state == status.SourceUnreachable:
		return min(minUnreachableDelay<<doublings, maxUnreachableDelay, interval)
	case o.code == codeIncomplete: // one bad file must not delay the updates of the others
		return min(minFailureDelay<<doublings, max(maxUnreachableDelay, interval))
	case o.state == status.SourceFailed:
		return min(minFailureDelay<<doublings, max(maxFailureDelay, interval))
	}
	return interval
}

// jitter varies a delay by up to a quarter, so that vehicles that reach the depot together do not
// all poll at the same time.
func jitter(d time.Duration) time.Duration { return d - d/4 + rand.N(d/2) }

func (s *source) recordProgress(p importer.Progress) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.inProgress = &p
}

func (s *source) recordReport(r importer.Report) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.files += uint64(r.Installed)
	s.bytes += r.Bytes
	s.inProgress = nil
}

// recordOutcome stores the outcome of a poll. It logs only when the outcome has changed, because
// each log line is a write to the SD card.
func (s *source) recordOutcome(o outcome, wait time.Duration) {
	switch {
	case o.code != "" && (o.code != s.last.code || o.cause != s.last.cause):
		s.log.Warn("polling a source failed", "source", s.String(), "code", o.code, "cause", o.cause, "hint", o.hint)
	case o.state == status.SourceCurrent && s.last.code != "":
		s.log.Info("a source works again", "source", s.String())
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.last = o
	s.next = time.Now().Add(wait)
	s.polls++
	if o.state == status.SourceCurrent {
		s.succeeded = time.Now()
	}
}

func (s *source) state() status.Source {
	s.mu.Lock()
	defer s.mu.Unlock()
	seconds := func(d time.Duration) float64 { return max(d, 0).Round(time.Millisecond).Seconds() }
	state := status.Source{
		URL: s.String(), State: s.last.state, Error: s.last.cause, NextPollSeconds: seconds(time.Until(s.next)),
		Polls: s.polls, FilesInstalled: s.files, BytesReceived: s.bytes,
	}
	if !s.succeeded.IsZero() {
		state.SuccessAgeSeconds = new(seconds(time.Since(s.succeeded)))
	}
	if p := s.inProgress; p != nil {
		state.State = status.SourceFetching
		state.NextPollSeconds = 0
		state.BytesReceived = s.bytes + p.Bytes
		state.MissingBytes = p.JobSize - p.JobDone
	}
	return state
}

// warning returns the source's warning. Its Code is empty if there is nothing to warn about.
func (s *source) warning() status.Warning {
	s.mu.Lock()
	defer s.mu.Unlock()
	return status.Warning{Code: s.last.code, Message: "source " + s.String() + ": " + s.last.cause, Hint: s.last.hint}
}
