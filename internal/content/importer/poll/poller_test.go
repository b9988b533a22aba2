package poll

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"broadside/internal/config"
	"broadside/internal/content/importer"
	"broadside/internal/content/importer/web"
	"broadside/internal/content/pattern"
	"broadside/internal/status"
	"broadside/internal/test/must"
)

const interval = 5 * time.Minute

var (
	noNetwork = &web.Error{Kind: web.Unreachable, Cause: "no route"}
	busy      = &web.Error{Cause: "busy", Hint: "Wait"}
)

// A testPoller is a poller that runs in virtual time. The test sets the result of its polls.
type testPoller struct {
	*Poller
	t          *testing.T
	log        bytes.Buffer
	onNewRoute func()

	mu       sync.Mutex
	hosts    []string
	answer   error
	polls    []time.Time
	sessions map[*importer.PollSession]bool
}

func withTestPoller(t *testing.T, answer error, test func(*testPoller)) {
	synctest.Test(t, func(t *testing.T) {
		r := &testPoller{t: t, hosts: []string{"depot"}, answer: answer, sessions: map[*importer.PollSession]bool{}}
		r.Poller = New(nil, slog.New(slog.NewTextHandler(&r.log, nil)), r.polling)
		r.fetch = r.poll
		r.watchNetwork = func(_ context.Context, onNewRoute func()) error {
			r.onNewRoute = onNewRoute
			return nil
		}
		go r.Run(t.Context())
		synctest.Wait()
		test(r)
	})
}

func (r *testPoller) polling() (config.Polling, pattern.List) {
	r.mu.Lock()
	defer r.mu.Unlock()
	s := config.Polling{PollInterval: interval}
	for _, host := range r.hosts {
		s.Sources = append(s.Sources, config.Source{URL: &url.URL{Scheme: "http", Host: host, User: url.UserPassword("van", "s3cret")}})
	}
	return s, nil
}

func (r *testPoller) poll(ctx context.Context, s config.Source, session *importer.PollSession, progress func(importer.Progress)) (importer.Report, error) {
	if s.URL.Host == "slow" {
		progress(importer.Progress{JobSize: 3000, JobDone: 1000})
		<-ctx.Done()
		return importer.Report{}, ctx.Err()
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.polls = append(r.polls, time.Now())
	r.sessions[session] = true
	if errors.Is(r.answer, fs.ErrNotExist) {
		return importer.Report{Failed: 2, Failures: []importer.Failure{{Provider: "maps", Name: "a", Cause: "missing"}}}, nil
	}
	return importer.Report{Trusted: []string{"maps"}}, r.answer
}

// after makes a change, lets time pass, and returns how many polls there were.
func (r *testPoller) after(d time.Duration, change func()) int {
	r.mu.Lock()
	before := len(r.polls)
	change()
	r.mu.Unlock()
	time.Sleep(d)
	synctest.Wait()
	return len(r.polls) - before
}

// expectGaps checks the times between polls. The last value in want applies to all later gaps.
func (r *testPoller) expectGaps(want ...time.Duration) {
	r.t.Helper()
	r.after(5*time.Hour, func() {})
	distinct := map[time.Duration]bool{}
	for i := range len(r.polls) - 1 {
		gap, mean := r.polls[i+1].Sub(r.polls[i]), want[min(i, len(want)-1)]
		distinct[gap] = true
		if gap < mean*3/4 || gap > mean*5/4 {
			r.t.Errorf("gap %d is %v, want about %v", i, gap, mean)
		}
	}
	if len(distinct) < 2*len(want) {
		r.t.Errorf("no jitter in %v", distinct)
	}
}

func TestGoodSourceIsPolledAtTheInterval(t *testing.T) {
	withTestPoller(t, nil, func(r *testPoller) {
		r.expectGaps(interval)
		must.Equal(r.t, "log", r.log.String(), "")
		must.Equal(r.t, "watches", len(r.sessions), 1)
	})
}

func TestNoNetworkIsNormal(t *testing.T) {
	withTestPoller(t, noNetwork, func(r *testPoller) {
		const s = time.Second
		r.expectGaps(s, 2*s, 4*s, 8*s, 16*s, 32*s, time.Minute)
		must.Equal(r.t, "log", r.log.String(), "")
		must.Equal(r.t, "warnings", len(r.Health()), 0)
		must.Equal(r.t, "status", r.State()[0].String(), "http://***@depot unreachable (no route)")
		// A name server may become available a moment after the route, so there must be a retry.
		if polls := r.after(3*s, r.onNewRoute); polls < 2 {
			r.t.Errorf("%d polls after a new route", polls)
		}
	})
}

func TestWrongAnswerIsLoggedOnceAndBackedOffFrom(t *testing.T) {
	withTestPoller(t, busy, func(r *testPoller) {
		const s = time.Second
		r.expectGaps(5*s, 10*s, 20*s, 40*s, 80*s, 160*s, 320*s, 640*s, maxFailureDelay)
		must.Equal(r.t, "warning", r.Health()[0], status.Warning{Code: "source_failed", Message: "source http://***@depot: busy", Hint: "Wait."})
		r.after(2*maxFailureDelay, func() { r.answer = nil })
		must.Equal(r.t, "warnings", len(r.Health()), 0)
		must.Equal(r.t, "lines in the log", strings.Count(r.log.String(), "\n"), 2)
		must.Equal(r.t, "secret in the log", strings.Contains(r.log.String(), "s3cret"), false)
	})
}

func TestBadFileDoesNotSlowThePolls(t *testing.T) {
	withTestPoller(t, fs.ErrNotExist, func(r *testPoller) {
		const s = time.Second
		r.expectGaps(5*s, 10*s, 20*s, 40*s, 80*s, 160*s, interval)
		must.Equal(r.t, "warning", r.Health()[0].Message, "source http://***@depot: maps/a and 1 more could not be imported: missing")
	})
}

func TestFlappingNetworkIsRateLimited(t *testing.T) {
	withTestPoller(t, nil, func(r *testPoller) {
		polls := 0
		for range 1000 {
			polls += r.after(10*time.Millisecond, r.onNewRoute)
		}
		must.Equal(r.t, "polls in 10 s", polls, 10)
	})
}

func TestNothingOverridesRetryAfter(t *testing.T) {
	withTestPoller(t, &web.Error{RetryAfter: 20 * time.Minute}, func(r *testPoller) {
		must.Equal(r.t, "polls", r.after(time.Minute, r.onNewRoute)+r.after(19*time.Minute-1, r.Reconfigure), 0)
		must.Equal(r.t, "polls afterwards", r.after(6*time.Minute, func() {}), 1)
	})
}

func TestReconfigureChangesTheSourcesAndResetsTheirWatches(t *testing.T) {
	withTestPoller(t, nil, func(r *testPoller) {
		reload := func(hosts ...string) int {
			return r.after(2*minPollGap, func() {
				r.hosts = hosts
				r.Reconfigure()
			})
		}
		must.Equal(r.t, "polls beside a slow source", reload("slow", "depot", "depot"), 1)
		must.Equal(r.t, "watches", len(r.sessions), 2)
		must.Equal(r.t, "sources", len(r.State()), 2)
		must.Equal(r.t, "the slow one", r.State()[0].String(), "http://***@slow fetching, 2.0 kB to go")
		must.Equal(r.t, "the other's polls", r.State()[1].Polls, 2)
		must.Equal(r.t, "polls with no source", reload()+r.after(time.Hour, func() {}), 0)
		must.Equal(r.t, "log", r.log.String(), "")
	})
}

func TestMissingFolderIsNotAFailure(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "mount")
	for _, step := range []struct {
		do          func() error
		state, code string
	}{
		{func() error { return nil }, status.SourceUnreachable, ""},
		{func() error { return os.Mkdir(dir, 0o755) }, status.SourceUnreachable, ""},
		{func() error { return os.WriteFile(dir+"/photo.jpg", nil, 0o644) }, status.SourceFailed, "source_not_repository"},
		{func() error { return os.RemoveAll(dir) }, status.SourceUnreachable, ""},
	} {
		if err := step.do(); err != nil {
			t.Fatal(err)
		}
		o := classify(fetch(t.Context(), config.Source{Dir: dir}, importer.NewPollSession(nil, nil, nil), nil))
		must.Equal(t, "outcome", [2]string{o.state, o.code}, [2]string{step.state, step.code})
	}
}

func TestLaterRepositoryAsksForAnUpgrade(t *testing.T) {
	dir := t.TempDir()
	if err := os.WriteFile(dir+"/broadside.txt", []byte("broadside repository 2\n"), 0o644); err != nil {
		t.Fatal(err)
	}
	o := classify(fetch(t.Context(), config.Source{Dir: dir}, importer.NewPollSession(nil, nil, nil), nil))
	must.Equal(t, "outcome", [2]string{o.code, o.hint}, [2]string{"source_failed", "Install a later release on this device."})
}
