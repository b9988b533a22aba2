package radio

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"broadside/driver"
	"broadside/internal/config"
	"broadside/internal/node"
	"broadside/internal/status"
	"broadside/rawlink"
)

// A fakeMachine simulates a machine, its card and the traffic, in virtual time.
type fakeMachine struct {
	t       *testing.T
	manager *Manager
	events  chan struct{}
	ended   chan error

	mu        sync.Mutex
	log       bytes.Buffer
	ifindex   int
	setUpErr  error // what each attempt to set up the card returns
	checkErr  error // what Check returns, until a reset
	state     driver.State
	txDropped uint64 // frames that the current link has failed to send
	// peers is called at each tick, and may change the machine.
	peers        func() []node.Neighbour
	stations     []driver.Station
	noTable      bool
	noDeletes    bool
	renewalsLost bool // peers do not acknowledge a renewal
	renewed      []rawlink.Addr

	attempts, resets, rejoins, closes int
}

func faultOfKind(kind driver.Kind) error {
	return &driver.Fault{Kind: kind, Err: errors.New("the cause"), Remedy: "the remedy"}
}

// withManager calls arrange, starts a manager, calls test, and then stops the manager.
func withManager(t *testing.T, arrange, test func(*fakeMachine)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		f := &fakeMachine{t: t, events: make(chan struct{}, 1), ended: make(chan error, 1), ifindex: 3}
		cfg := config.Radio{Interface: "wlan0", Mode: config.ModeIBSS, MAC: config.MACRandom, BSSID: net.HardwareAddr{2, 0, 0, 0, 0, 0}}
		f.manager = newManager(cfg, slog.New(slog.NewTextHandler(f, nil)), f)
		if arrange != nil {
			arrange(f)
		}
		ctx, stop := context.WithCancel(t.Context())
		defer synctest.Wait()
		defer stop()
		go func() { f.ended <- f.manager.Run(ctx, f) }()
		synctest.Wait()
		test(f)
	})
}

// locked calls do with the lock held. The lock guards all state that both the manager and
// the test use.
func locked[T any](f *fakeMachine, do func() T) T {
	f.mu.Lock()
	defer f.mu.Unlock()
	return do()
}

func (f *fakeMachine) set(do func()) { locked(f, func() any { do(); return nil }) }

// setAndNotify changes the machine, and notifies the manager like the kernel would.
func (f *fakeMachine) setAndNotify(do func()) {
	f.set(do)
	select {
	case f.events <- struct{}{}:
	default:
	}
	synctest.Wait()
}

func (f *fakeMachine) advance(d time.Duration) status.Radio {
	time.Sleep(d)
	synctest.Wait()
	return f.manager.State()
}

func (f *fakeMachine) expect(state string, codes ...string) {
	f.t.Helper()
	var got []string
	for _, warning := range f.manager.Health() {
		got = append(got, warning.Code)
	}
	if now := f.manager.State().State; now != state || !slices.Equal(got, codes) {
		f.t.Fatalf("the radio is %s with %q, want %s with %q", now, got, state, codes)
	}
}

func (f *fakeMachine) logLines() int {
	return locked(f, func() int { return strings.Count(f.log.String(), "\n") })
}

func (f *fakeMachine) Write(line []byte) (n int, err error) {
	f.set(func() { n, err = f.log.Write(line) })
	return n, err
}

func (f *fakeMachine) watch(context.Context) <-chan struct{} { return f.events }
func (f *fakeMachine) index() int                            { return locked(f, func() int { return f.ifindex }) }

func (f *fakeMachine) attempt() error {
	return locked(f, func() error {
		f.attempts++
		f.checkErr = nil
		if f.ifindex == 0 {
			return faultOfKind(driver.Missing)
		}
		return f.setUpErr
	})
}

func (f *fakeMachine) claim(context.Context) (card, error) {
	if err := f.attempt(); err != nil {
		return nil, err
	}
	return fakeCard{f, f.index()}, nil
}

func (f *fakeMachine) open() (link, error) {
	f.set(func() { f.txDropped = 0 })
	return fakeLink{f}, nil
}

func (f *fakeMachine) RunLink(context.Context, *rawlink.Link) error {
	panic("the fake link does not call RunLink")
}

func (f *fakeMachine) Neighbours() (all []node.Neighbour) {
	f.set(func() {
		if f.peers != nil {
			all = f.peers()
		}
	})
	return all
}

type fakeLink struct{ f *fakeMachine }

func (fakeLink) Addr() rawlink.Addr { return rawlink.Addr{2} }
func (fakeLink) MTU() int           { return 2304 }

func (l fakeLink) Drops() map[string]uint64 {
	return locked(l.f, func() map[string]uint64 { return map[string]uint64{"tx_timeout": l.f.txDropped} })
}

func (fakeLink) runTraffic(ctx context.Context, _ Traffic) error {
	<-ctx.Done()
	return nil
}

type fakeCard struct {
	f       *fakeMachine
	ifindex int
}

func (c fakeCard) State() driver.State { return locked(c.f, func() driver.State { return c.f.state }) }

func (c fakeCard) Check() error {
	if c.f.index() != c.ifindex {
		return faultOfKind(driver.Missing)
	}
	return locked(c.f, func() error { return c.f.checkErr })
}

func (c fakeCard) Reset(context.Context) error {
	if c.f.index() != c.ifindex {
		return faultOfKind(driver.Missing)
	}
	c.f.set(func() { c.f.resets++ })
	return c.f.attempt()
}

func (c fakeCard) Rejoin(context.Context) error {
	c.f.set(func() { c.f.rejoins, c.f.stations = c.f.rejoins+1, nil })
	return nil
}

func (c fakeCard) Stations() (all []driver.Station, err error) {
	c.f.set(func() {
		all = slices.Clone(c.f.stations)
		if c.f.noTable {
			all, err = nil, errors.ErrUnsupported
		}
	})
	return all, err
}

func (c fakeCard) Forget(a net.HardwareAddr) error {
	return locked(c.f, func() error {
		if c.f.noDeletes {
			return errors.ErrUnsupported
		}
		c.f.stations = slices.DeleteFunc(c.f.stations, func(s driver.Station) bool { return slices.Equal(s.Address, a) })
		return nil
	})
}

func (c fakeCard) Renew(_ context.Context, a net.HardwareAddr) (bool, error) {
	return locked(c.f, func() bool {
		c.f.renewed = append(c.f.renewed, rawlink.Addr(a))
		return !c.f.renewalsLost
	}), nil
}

func (c fakeCard) Close() error {
	c.f.set(func() { c.f.closes++ })
	return nil
}
