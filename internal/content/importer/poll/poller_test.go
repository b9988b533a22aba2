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
)

const interval = 5 * time.Minute

var (
	noNetwork = &web.Error{Kind: web.Unreachable, Cause: "no route"}
	busy      = &web.Error{Cause: "busy", Hint: "Wait"}
)

// A rig is a poller in virtual time, whose polls end as the test says.
type rig struct {
	*Poller
	t      *testing.T
	log    bytes.Buffer
	gained func()

	mu      sync.Mutex
	hosts   []string
	answer  error
	polls   []time.Time
	watches map[*importer.Watch]bool
}

func withRig(t *testing.T, answer error, test func(*rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{t: t, hosts: []string{"depot"}, answer: answer, watches: map[*importer.Watch]bool{}}
		r.Poller = New(nil, slog.New(slog.NewTextHandler(&r.log, nil)), r.seeding)
		r.fetch = r.poll
		r.network = func(_ context.Context, gained func()) error {
			r.gained = gained
			return nil
		}
		go r.Run(t.Context())
		synctest.Wait()
		test(r)
	})
}

func (r *rig) seeding() (config.Seeding, pattern.List) {
	r.mu.Lock()
	defer r.mu.Unlock()
	s := config.Seeding{PollInterval: interval}
	for _, host := range r.hosts {
		s.Sources = append(s.Sources, config.Source{URL: &url.URL{Scheme: "http", Host: host, User: url.UserPassword("van", "s3cret")}})
	}
	return s, nil
}

func (r *rig) poll(ctx context.Context, s config.Source, watch *importer.Watch, progress func(importer.Progress)) (importer.Report, error) {
	if s.URL.Host == "slow" {
		progress(importer.Progress{JobSize: 3000, JobDone: 1000})
		<-ctx.Done()
		return importer.Report{}, ctx.Err()
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.polls, r.watches[watch] = append(r.polls, time.Now()), true
	if errors.Is(r.answer, fs.ErrNotExist) {
		return importer.Report{Failed: 2, Failures: []importer.Failure{{Provider: "maps", Name: "a", Cause: "missing"}}}, nil
	}
	return importer.Report{Trusted: []string{"maps"}}, r.answer
}

// after makes a change, lets time pass, and returns how many polls there were.
func (r *rig) after(d time.Duration, change func()) int {
	r.mu.Lock()
	before := len(r.polls)
	change()
	r.mu.Unlock()
	time.Sleep(d)
	synctest.Wait()
	return len(r.polls) - before
}

func (r *rig) expectGaps(want ...time.Duration) {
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

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func TestGoodSourceIsPolledAtTheInterval(t *testing.T) {
	withRig(t, nil, func(r *rig) {
		r.expectGaps(interval)
		equal(r.t, "log", r.log.String(), "")
		equal(r.t, "watches", len(r.watches), 1)
	})
}

func TestNoNetworkIsNormal(t *testing.T) {
	withRig(t, noNetwork, func(r *rig) {
		const s = time.Second
		r.expectGaps(s, 2*s, 4*s, 8*s, 16*s, 32*s, time.Minute)
		equal(r.t, "log", r.log.String(), "")
		equal(r.t, "warnings", len(r.Health()), 0)
		equal(r.t, "status", r.State()[0].String(), "http://***@depot unreachable (no route)")
		// The name server may come a moment after the route.
		if polls := r.after(3*s, r.gained); polls < 2 {
			r.t.Errorf("%d polls after a new route", polls)
		}
	})
}

func TestWrongAnswerIsLoggedOnceAndBackedOffFrom(t *testing.T) {
	withRig(t, busy, func(r *rig) {
		const s = time.Second
		r.expectGaps(5*s, 10*s, 20*s, 40*s, 80*s, 160*s, 320*s, 640*s, longestRetry)
		equal(r.t, "warning", r.Health()[0], status.Warning{Code: "source_failed", Message: "source http://***@depot: busy", Hint: "Wait."})
		r.after(2*longestRetry, func() { r.answer = nil })
		equal(r.t, "warnings", len(r.Health()), 0)
		equal(r.t, "lines in the log", strings.Count(r.log.String(), "\n"), 2)
		equal(r.t, "secret in the log", strings.Contains(r.log.String(), "s3cret"), false)
	})
}

func TestBadFileDoesNotSlowThePolls(t *testing.T) {
	withRig(t, fs.ErrNotExist, func(r *rig) {
		const s = time.Second
		r.expectGaps(5*s, 10*s, 20*s, 40*s, 80*s, 160*s, interval)
		equal(r.t, "warning", r.Health()[0].Message, "source http://***@depot: maps/a and 1 more could not be imported: missing")
	})
}

func TestFlappingNetworkIsNoStorm(t *testing.T) {
	withRig(t, nil, func(r *rig) {
		polls := 0
		for range 1000 {
			polls += r.after(10*time.Millisecond, r.gained)
		}
		equal(r.t, "polls in 10 s", polls, 10)
	})
}

func TestNothingOverridesRetryAfter(t *testing.T) {
	withRig(t, &web.Error{RetryAfter: 20 * time.Minute}, func(r *rig) {
		equal(r.t, "polls", r.after(time.Minute, r.gained)+r.after(19*time.Minute-1, r.Reconfigure), 0)
		equal(r.t, "polls afterwards", r.after(6*time.Minute, func() {}), 1)
	})
}

func TestReconsiderChangesTheListAndForgets(t *testing.T) {
	withRig(t, nil, func(r *rig) {
		reload := func(hosts ...string) int {
			return r.after(2*leastGap, func() {
				r.hosts = hosts
				r.Reconfigure()
			})
		}
		equal(r.t, "polls beside a slow source", reload("slow", "depot", "depot"), 1)
		equal(r.t, "watches", len(r.watches), 2)
		equal(r.t, "sources", len(r.State()), 2)
		equal(r.t, "the slow one", r.State()[0].String(), "http://***@slow fetching, 2.0 kB to go")
		equal(r.t, "the other's polls", r.State()[1].Polls, 2)
		equal(r.t, "polls with no source", reload()+r.after(time.Hour, func() {}), 0)
		equal(r.t, "log", r.log.String(), "")
	})
}

func TestFolderThatIsNotThereIsNoFault(t *testing.T) {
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
		o := judge(fetch(t.Context(), config.Source{Dir: dir}, importer.NewWatch(nil, nil, nil), nil))
		equal(t, "outcome", [2]string{o.state, o.code}, [2]string{step.state, step.code})
	}
}

func TestLaterRepositoryAsksForAnUpgrade(t *testing.T) {
	dir := t.TempDir()
	if err := os.WriteFile(dir+"/broadside.txt", []byte("broadside repository 2\n"), 0o644); err != nil {
		t.Fatal(err)
	}
	o := judge(fetch(t.Context(), config.Source{Dir: dir}, importer.NewWatch(nil, nil, nil), nil))
	equal(t, "outcome", [2]string{o.code, o.hint}, [2]string{"source_failed", "Install a later release on this device."})
}
