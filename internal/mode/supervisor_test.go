package mode

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"broadside/internal/status"
)

type fakeMode struct {
	run    func(context.Context) error
	serve  func(context.Context, Link) error
	report func() Report
}

func (f fakeMode) Serve(ctx context.Context, l Link) error { return f.serve(ctx, l) }
func (fakeMode) Routes() map[string]status.Route           { return nil }

func (f fakeMode) Run(ctx context.Context) error {
	if f.run == nil {
		return nil
	}
	return f.run(ctx)
}

func (f fakeMode) Report() Report {
	if f.report == nil {
		return Report{}
	}
	return f.report()
}

func linkAt(prefix string) Link {
	return Link{Interface: "wlan0", Prefix: netip.MustParsePrefix(prefix)}
}

func supervise(t *testing.T, m Mode) (*Supervisor, *ManagedLinkWatcher) {
	watcher := NewManagedLinkWatcher("wlan0")
	s := NewSupervisor(slog.New(slog.DiscardHandler), Plan{Name: "fake", Mode: m, LinkWatchers: []LinkWatcher{watcher}})
	go s.Run(t.Context())
	return s, watcher
}

func expectState(t *testing.T, s *Supervisor, state, warning string) {
	t.Helper()
	synctest.Wait()
	modes, health := s.Report()
	if modes["fake"].State != state || (len(health) > 0) != (warning != "") || warning != "" && !strings.Contains(health[0].Message, warning) {
		t.Fatalf("got %+v and %+v, want %s and %q", modes, health, state, warning)
	}
}

func TestModeFollowsItsAddress(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var events []string
		s, watcher := supervise(t, fakeMode{serve: func(ctx context.Context, l Link) error {
			events = append(events, l.String())
			<-ctx.Done()
			events = append(events, "ended")
			return ctx.Err()
		}})
		expectState(t, s, status.ModeWaiting, "")
		for _, prefix := range []string{"192.168.49.7/24", "192.168.49.7/24", "192.168.49.8/24"} {
			watcher.Set(linkAt(prefix))
			expectState(t, s, status.ModeRunning, "")
		}
		watcher.Set(Link{})
		expectState(t, s, status.ModeWaiting, "")
		if want := []string{"wlan0 192.168.49.7/24", "ended", "wlan0 192.168.49.8/24", "ended"}; !slices.Equal(events, want) {
			t.Errorf("got %q", events)
		}
	})
}

func TestFaultIsShownAndTriedAgain(t *testing.T) {
	for warning, fail := range map[string]func(context.Context) error{
		"port is taken": func(context.Context) error { return errors.New("port is taken") },
		"at the top":    func(context.Context) error { panic("at the top") },
		"further down": func(ctx context.Context) error {
			group, _ := NewGroup(ctx)
			group.Go(func() error { panic("further down") })
			return group.Wait()
		},
	} {
		synctest.Test(t, func(t *testing.T) {
			var tries atomic.Int32
			var repaired atomic.Bool
			s, watcher := supervise(t, fakeMode{serve: func(ctx context.Context, _ Link) error {
				tries.Add(1)
				if !repaired.Load() {
					return fail(ctx)
				}
				<-ctx.Done()
				return nil
			}})
			watcher.Set(linkAt("192.168.49.7/24"))
			time.Sleep(time.Hour)
			expectState(t, s, status.ModeFailed, warning)
			if n := tries.Load(); n < 100 || n > 130 {
				t.Errorf("%d tries in an hour", n)
			}
			repaired.Store(true)
			time.Sleep(maxRetryDelay + recoveryTime)
			expectState(t, s, status.ModeRunning, "")
		})
	}
}

func TestModeThatHangsBlocksNeitherStatusNorShutdown(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		release := make(chan struct{})
		defer close(release)
		var reportCalls atomic.Int32
		watcher := NewManagedLinkWatcher("wlan0")
		watcher.Set(linkAt("192.168.49.7/24"))
		s := NewSupervisor(slog.New(slog.DiscardHandler), Plan{Name: "fake", LinkWatchers: []LinkWatcher{watcher}, Mode: fakeMode{
			serve:  func(context.Context, Link) error { <-release; return nil },
			report: func() Report { reportCalls.Add(1); <-release; return Report{} },
		}})
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		s.Run(ctx)
		start := time.Now()
		for range 5 {
			expectState(t, s, status.ModeFailed, "does not answer")
		}
		if time.Since(start) != reportTimeout || reportCalls.Load() != 1 {
			t.Errorf("%d calls of Report took %s", reportCalls.Load(), time.Since(start))
		}
	})
}

func TestAddressIsKeptWhileServeStopsUnlessItHangs(t *testing.T) {
	for stopDelay, want := range map[time.Duration]time.Duration{time.Second: time.Second, time.Hour: serveStopTimeout} {
		synctest.Test(t, func(t *testing.T) {
			watcher, addressRemoved := NewManagedLinkWatcher("wlan0"), make(chan time.Time, 1)
			addressOwner := fakeMode{run: func(ctx context.Context) error {
				watcher.Set(linkAt("192.168.49.7/24"))
				<-ctx.Done()
				addressRemoved <- time.Now()
				return nil
			}}
			slowToStop := fakeMode{serve: func(ctx context.Context, _ Link) error {
				<-ctx.Done()
				time.Sleep(stopDelay)
				return nil
			}}
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			NewSupervisor(slog.New(slog.DiscardHandler), Plan{Name: "ip", Mode: addressOwner}, Plan{Name: "fake", Mode: slowToStop, LinkWatchers: []LinkWatcher{watcher}}).Run(ctx)
			if stop, _ := ctx.Deadline(); time.Since(stop) > stopTimeout || (<-addressRemoved).Sub(stop) != want {
				t.Errorf("with a Serve that takes %s to stop, the address did not last for %s, or the shutdown was late", stopDelay, want)
			}
			time.Sleep(stopDelay)
		})
	}
}

func TestLimiterBoundsConnectionsAndReportsAPanic(t *testing.T) {
	loopback := Link{Prefix: netip.MustParsePrefix("127.0.0.1/8")}
	l, err := loopback.Listen(t.Context(), 0)
	if err != nil {
		t.Fatal(err)
	}
	limiter := &ConnectionLimiter{MaxTotal: 3, MaxPerAddress: 2, Counters: &Counters{}}
	ended := make(chan error)
	go func() {
		ended <- limiter.Accept(t.Context(), l, func(_ context.Context, conn net.Conn, _ netip.Addr) {
			_, _ = conn.Write([]byte{1})
			if n, _ := conn.Read(make([]byte, 1)); n > 0 {
				panic("in a handler")
			}
		})
	}()
	var admitted []net.Conn
	for i, from := range []string{"127.0.0.2/8", "127.0.0.2/8", "127.0.0.2/8", "127.0.0.3/8", "127.0.0.4/8"} {
		conn, err := Link{Prefix: netip.MustParsePrefix(from)}.Dial(t.Context(), netip.MustParseAddrPort(l.Addr().String()))
		if errors.Is(err, syscall.EADDRNOTAVAIL) {
			t.Skipf("this system has one loopback address: %v", err)
		} else if err == nil { // a refused connection can be reset before Dial returns
			defer conn.Close()
			_, err = conn.Read(make([]byte, 1))
		}
		if (err == nil) != (i != 2 && i != 4) {
			t.Fatalf("connection %d: %v", i, err)
		} else if err == nil {
			admitted = append(admitted, conn)
		}
	}
	_, _ = admitted[0].Write([]byte{1})
	if err := <-ended; err == nil || !strings.Contains(err.Error(), "in a handler") || limiter.Counters.Snapshot()["too_many_connections"] != 2 {
		t.Errorf("got %v and %v", err, limiter.Counters.Snapshot())
	}
	if _, err := admitted[1].Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Errorf("another connection was left open: %v", err)
	}
}

func TestBroadcast(t *testing.T) {
	for prefix, want := range map[string]string{"192.168.49.7/24": "192.168.49.255", "10.1.2.3/12": "10.15.255.255", "10.0.0.1/32": "10.0.0.1"} {
		if got := linkAt(prefix).Broadcast().String(); got != want {
			t.Errorf("%s: got %s", prefix, got)
		}
	}
}

func TestPanicInAnInnerGroupReachesTheSupervisor(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, watcher := supervise(t, fakeMode{serve: func(ctx context.Context, _ Link) error {
			inner, _ := NewGroup(ctx)
			inner.Go(func() error { panic("in a session") })
			_ = inner.WaitAndRepanic()
			return nil
		}})
		watcher.Set(linkAt("192.168.49.7/24"))
		expectState(t, s, status.ModeFailed, "internal fault: in a session")
	})
}

func TestOneAddressCannotUseTheWholeConnectionRate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		limiter := ConnectionLimiter{MaxTotal: 32, PerSecond: 8}
		flooder := netip.MustParseAddr("10.0.0.1")
		allowed := 0
		for range 10_000 {
			time.Sleep(time.Millisecond)
			if limiter.takeRateToken(flooder) {
				allowed++
			}
		}
		otherAllowed := limiter.takeRateToken(flooder.Next())
		if allowed > 30 || !otherAllowed {
			t.Errorf("it was let in %d times in 10 s, or another was not", allowed)
		}
	})
}
