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
	// leastGap keeps a flapping network from becoming a storm of polls.
	leastGap = time.Second
	// A source out of reach is soon tried again, as a name server or an uplink may
	// follow the route, and often, as it costs next to nothing.
	firstSearch, longestSearch = time.Second, time.Minute
	// One that answers wrongly is spared.
	firstRetry, longestRetry = 5 * time.Second, 15 * time.Minute
)

// A source is one repository, and how its polls have gone. All its times are on
// the monotonic clock.
type source struct {
	config.Source
	log       *slog.Logger
	roused    wake.Signal
	notBefore time.Time // whatever happens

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
	return &source{Source: c, log: log, roused: wake.NewSignal(), last: outcome{state: status.SourcePending}}
}

func (s *source) run(ctx context.Context, interval time.Duration, watch *importer.Watch, fetch fetcher) {
	for repeats := 0; wake.Sleep(ctx, time.Until(s.notBefore)); repeats++ {
		s.notBefore = time.Now().Add(leastGap)
		report, err := fetch(ctx, s.Source, watch, s.advance)
		s.count(report)
		if ctx.Err() != nil {
			return
		}
		o := judge(report, err)
		if o.retryAfter > 0 {
			s.notBefore = time.Now().Add(o.retryAfter + rand.N(o.retryAfter/4))
		}
		// A link that brought something before it broke is worth the next try at once.
		if o.state != s.last.state || o.state == status.SourceUnreachable && report.Bytes > 0 {
			repeats = 0
		}
		wait := max(jitter(pause(o, repeats, interval)), time.Until(s.notBefore))
		s.conclude(o, wait)
		if wake.SleepUnless(ctx, wait, s.roused) {
			repeats = -1
		}
	}
}

// pause returns the time to the next poll, when so many before this one have ended
// in the same state.
func pause(o outcome, repeats int, interval time.Duration) time.Duration {
	doublings := min(repeats, 20)
	switch {
	case o.state == status.SourceUnreachable:
		return min(firstSearch<<doublings, longestSearch, interval)
	case o.code == incomplete: // one bad file must not make the news of the others late
		return min(firstRetry<<doublings, max(longestSearch, interval))
	case o.state == status.SourceFailed:
		return min(firstRetry<<doublings, max(longestRetry, interval))
	}
	return interval
}

// jitter keeps a fleet that came home together from polling together.
func jitter(d time.Duration) time.Duration { return d - d/4 + rand.N(d/2) }

func (s *source) advance(p importer.Progress) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.inProgress = &p
}

func (s *source) count(r importer.Report) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.files, s.bytes, s.inProgress = s.files+uint64(r.Installed), s.bytes+r.Bytes, nil
}

// conclude logs only changes, since a log line is a write to the card.
func (s *source) conclude(o outcome, wait time.Duration) {
	switch {
	case o.code != "" && (o.code != s.last.code || o.cause != s.last.cause):
		s.log.Warn("a source answers wrongly", "source", s.String(), "code", o.code, "cause", o.cause, "hint", o.hint)
	case o.state == status.SourceCurrent && s.last.code != "":
		s.log.Info("a source is in order again", "source", s.String())
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.last, s.next, s.polls = o, time.Now().Add(wait), s.polls+1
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
		state.State, state.NextPollSeconds = status.SourceFetching, 0
		state.BytesReceived, state.MissingBytes = s.bytes+p.Bytes, p.JobSize-p.JobDone
	}
	return state
}

// warning has no code if all is well.
func (s *source) warning() status.Warning {
	s.mu.Lock()
	defer s.mu.Unlock()
	return status.Warning{Code: s.last.code, Message: "source " + s.String() + ": " + s.last.cause, Hint: s.last.hint}
}
