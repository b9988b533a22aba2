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

type fake struct {
	run    func(context.Context) error
	serve  func(context.Context, Link) error
	report func() Report
}

func (f fake) Serve(ctx context.Context, l Link) error { return f.serve(ctx, l) }
func (fake) Routes() map[string]status.Route           { return nil }

func (f fake) Run(ctx context.Context) error {
	if f.run == nil {
		return nil
	}
	return f.run(ctx)
}

func (f fake) Report() Report {
	if f.report == nil {
		return Report{}
	}
	return f.report()
}

func linkAt(prefix string) Link {
	return Link{Interface: "wlan0", Prefix: netip.MustParsePrefix(prefix)}
}

func supervise(t *testing.T, m Mode) (*Supervisor, *Slot) {
	slot := NewSlot("wlan0")
	s := NewSupervisor(slog.New(slog.DiscardHandler), Plan{Name: "fake", Mode: m, Sources: []Source{slot}})
	go s.Run(t.Context())
	return s, slot
}

func expect(t *testing.T, s *Supervisor, state, warning string) {
	t.Helper()
	synctest.Wait()
	modes, health := s.Report()
	if modes["fake"].State != state || (len(health) > 0) != (warning != "") || warning != "" && !strings.Contains(health[0].Message, warning) {
		t.Fatalf("got %+v and %+v, want %s and %q", modes, health, state, warning)
	}
}

func TestModeFollowsItsAddress(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var story []string
		s, slot := supervise(t, fake{serve: func(ctx context.Context, l Link) error {
			story = append(story, l.String())
			<-ctx.Done()
			story = append(story, "ended")
			return ctx.Err()
		}})
		expect(t, s, status.ModeWaiting, "")
		for _, prefix := range []string{"192.168.49.7/24", "192.168.49.7/24", "192.168.49.8/24"} {
			slot.Set(linkAt(prefix))
			expect(t, s, status.ModeRunning, "")
		}
		slot.Set(Link{})
		expect(t, s, status.ModeWaiting, "")
		if want := []string{"wlan0 192.168.49.7/24", "ended", "wlan0 192.168.49.8/24", "ended"}; !slices.Equal(story, want) {
			t.Errorf("got %q", story)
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
			var mended atomic.Bool
			s, slot := supervise(t, fake{serve: func(ctx context.Context, _ Link) error {
				tries.Add(1)
				if !mended.Load() {
					return fail(ctx)
				}
				<-ctx.Done()
				return nil
			}})
			slot.Set(linkAt("192.168.49.7/24"))
			time.Sleep(time.Hour)
			expect(t, s, status.ModeFailed, warning)
			if n := tries.Load(); n < 100 || n > 130 {
				t.Errorf("%d tries in an hour", n)
			}
			mended.Store(true)
			time.Sleep(lastPause + recoveryTime)
			expect(t, s, status.ModeRunning, "")
		})
	}
}

func TestModeThatHangsHoldsNothingUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		release := make(chan struct{})
		defer close(release)
		var asked atomic.Int32
		slot := NewSlot("wlan0")
		slot.Set(linkAt("192.168.49.7/24"))
		s := NewSupervisor(slog.New(slog.DiscardHandler), Plan{Name: "fake", Sources: []Source{slot}, Mode: fake{
			serve:  func(context.Context, Link) error { <-release; return nil },
			report: func() Report { asked.Add(1); <-release; return Report{} },
		}})
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		s.Run(ctx)
		start := time.Now()
		for range 5 {
			expect(t, s, status.ModeFailed, "does not answer")
		}
		if time.Since(start) != reportPatience || asked.Load() != 1 {
			t.Errorf("%d questions took %s", asked.Load(), time.Since(start))
		}
	})
}

func TestAddressOutlastsAFarewellButNotAHang(t *testing.T) {
	for farewell, want := range map[time.Duration]time.Duration{time.Second: time.Second, time.Hour: farewellTime} {
		synctest.Test(t, func(t *testing.T) {
			slot, takenAway := NewSlot("wlan0"), make(chan time.Time, 1)
			keeper := fake{run: func(ctx context.Context) error {
				slot.Set(linkAt("192.168.49.7/24"))
				<-ctx.Done()
				takenAway <- time.Now()
				return nil
			}}
			leaver := fake{serve: func(ctx context.Context, _ Link) error {
				<-ctx.Done()
				time.Sleep(farewell)
				return nil
			}}
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			NewSupervisor(slog.New(slog.DiscardHandler), Plan{Name: "ip", Mode: keeper}, Plan{Name: "fake", Mode: leaver, Sources: []Source{slot}}).Run(ctx)
			if stop, _ := ctx.Deadline(); time.Since(stop) > stopPatience || (<-takenAway).Sub(stop) != want {
				t.Errorf("with a farewell of %s, the address did not last for %s, or the end was late", farewell, want)
			}
			time.Sleep(farewell)
		})
	}
}

func TestDoorBoundsConnectionsAndReportsAPanic(t *testing.T) {
	home := Link{Prefix: netip.MustParsePrefix("127.0.0.1/8")}
	l, err := home.Listen(t.Context(), 0)
	if err != nil {
		t.Fatal(err)
	}
	door, ended := &Door{Most: 3, MostEach: 2, Counters: &Counters{}}, make(chan error)
	go func() {
		ended <- door.Accept(t.Context(), l, func(_ context.Context, conn net.Conn, _ netip.Addr) {
			_, _ = conn.Write([]byte{1})
			if n, _ := conn.Read(make([]byte, 1)); n > 0 {
				panic("a handler's")
			}
		})
	}()
	var admitted []net.Conn
	for i, from := range []string{"127.0.0.2/8", "127.0.0.2/8", "127.0.0.2/8", "127.0.0.3/8", "127.0.0.4/8"} {
		conn, err := Link{Prefix: netip.MustParsePrefix(from)}.Dial(t.Context(), netip.MustParseAddrPort(l.Addr().String()))
		if errors.Is(err, syscall.EADDRNOTAVAIL) {
			t.Skipf("this system has one loopback address: %v", err)
		} else if err == nil { // a refusal can overtake the dial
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
	if err := <-ended; err == nil || !strings.Contains(err.Error(), "a handler's") || door.Counters.Snapshot()["too_many_connections"] != 2 {
		t.Errorf("got %v and %v", err, door.Counters.Snapshot())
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
		s, slot := supervise(t, fake{serve: func(ctx context.Context, _ Link) error {
			inner, _ := NewGroup(ctx)
			inner.Go(func() error { panic("in a session") })
			_ = inner.Join()
			return nil
		}})
		slot.Set(linkAt("192.168.49.7/24"))
		expect(t, s, status.ModeFailed, "internal fault: in a session")
	})
}

func TestOneAddressCannotTakeAllOfADoorsPace(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d, flooder, allowed := Door{Most: 32, PerSecond: 8}, netip.MustParseAddr("10.0.0.1"), 0
		for range 10_000 {
			time.Sleep(time.Millisecond)
			if d.allow(flooder) {
				allowed++
			}
		}
		if allowed > 30 || !d.allow(flooder.Next()) {
			t.Errorf("it was let in %d times in 10 s, or another was not", allowed)
		}
	})
}
