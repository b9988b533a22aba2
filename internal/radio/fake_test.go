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

// A world is a machine, its card and the traffic, in virtual time.
type world struct {
	t      *testing.T
	keeper *Manager
	events chan struct{}
	ended  chan error

	mu      sync.Mutex
	log     bytes.Buffer
	ifindex int
	refusal error // of each attempt
	lost    error // what Check finds, until a reset
	state   driver.State
	refused uint64 // frames, by the present link
	// peers is asked at each look, and may change the world.
	peers     func() []node.Neighbour
	stations  []driver.Station
	noTable   bool
	noDeletes bool
	unheard   bool // renewals
	renewed   []rawlink.Addr

	attempts, resets, rejoins, closes int
}

func faultIs(kind driver.Kind) error {
	return &driver.Fault{Kind: kind, Err: errors.New("the cause"), Remedy: "the remedy"}
}

// inWorld starts a keeper once arrange has had its say, and stops it after test.
func inWorld(t *testing.T, arrange, test func(*world)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		w := &world{t: t, events: make(chan struct{}, 1), ended: make(chan error, 1), ifindex: 3}
		cfg := config.Radio{Interface: "wlan0", Mode: config.ModeIBSS, MAC: config.MACRandom, BSSID: net.HardwareAddr{2, 0, 0, 0, 0, 0}}
		w.keeper = newKeeper(cfg, slog.New(slog.NewTextHandler(w, nil)), w)
		if arrange != nil {
			arrange(w)
		}
		ctx, stop := context.WithCancel(t.Context())
		defer synctest.Wait()
		defer stop()
		go func() { w.ended <- w.keeper.Run(ctx, w) }()
		synctest.Wait()
		test(w)
	})
}

// with is for all that the keeper and the test share.
func with[T any](w *world, do func() T) T {
	w.mu.Lock()
	defer w.mu.Unlock()
	return do()
}

func (w *world) set(do func()) { with(w, func() any { do(); return nil }) }

// happen changes the world, as the kernel tells.
func (w *world) happen(do func()) {
	w.set(do)
	select {
	case w.events <- struct{}{}:
	default:
	}
	synctest.Wait()
}

func (w *world) pass(d time.Duration) status.Radio {
	time.Sleep(d)
	synctest.Wait()
	return w.keeper.State()
}

func (w *world) expect(state string, codes ...string) {
	w.t.Helper()
	var got []string
	for _, warning := range w.keeper.Health() {
		got = append(got, warning.Code)
	}
	if now := w.keeper.State().State; now != state || !slices.Equal(got, codes) {
		w.t.Fatalf("the radio is %s with %q, want %s with %q", now, got, state, codes)
	}
}

func (w *world) logLines() int {
	return with(w, func() int { return strings.Count(w.log.String(), "\n") })
}

func (w *world) Write(line []byte) (n int, err error) {
	w.set(func() { n, err = w.log.Write(line) })
	return n, err
}

func (w *world) watch(context.Context) <-chan struct{} { return w.events }
func (w *world) index() int                            { return with(w, func() int { return w.ifindex }) }

func (w *world) attempt() error {
	return with(w, func() error {
		w.attempts, w.lost = w.attempts+1, nil
		if w.ifindex == 0 {
			return faultIs(driver.Missing)
		}
		return w.refusal
	})
}

func (w *world) claim(context.Context) (card, error) {
	if err := w.attempt(); err != nil {
		return nil, err
	}
	return fakeCard{w, w.index()}, nil
}

func (w *world) open() (link, error) {
	w.set(func() { w.refused = 0 })
	return fakeLink{w}, nil
}

func (w *world) RunLink(context.Context, *rawlink.Link) error { panic("the fake link carries itself") }

func (w *world) Neighbours() (all []node.Neighbour) {
	w.set(func() {
		if w.peers != nil {
			all = w.peers()
		}
	})
	return all
}

type fakeLink struct{ w *world }

func (fakeLink) Addr() rawlink.Addr { return rawlink.Addr{2} }
func (fakeLink) MTU() int           { return 2304 }

func (l fakeLink) Drops() map[string]uint64 {
	return with(l.w, func() map[string]uint64 { return map[string]uint64{"tx_timeout": l.w.refused} })
}

func (fakeLink) carry(ctx context.Context, _ Traffic) error {
	<-ctx.Done()
	return nil
}

type fakeCard struct {
	w       *world
	ifindex int
}

func (c fakeCard) State() driver.State { return with(c.w, func() driver.State { return c.w.state }) }

func (c fakeCard) Check() error {
	if c.w.index() != c.ifindex {
		return faultIs(driver.Missing)
	}
	return with(c.w, func() error { return c.w.lost })
}

func (c fakeCard) Reset(context.Context) error {
	if c.w.index() != c.ifindex {
		return faultIs(driver.Missing)
	}
	c.w.set(func() { c.w.resets++ })
	return c.w.attempt()
}

func (c fakeCard) Rejoin(context.Context) error {
	c.w.set(func() { c.w.rejoins, c.w.stations = c.w.rejoins+1, nil })
	return nil
}

func (c fakeCard) Stations() (all []driver.Station, err error) {
	c.w.set(func() {
		all = slices.Clone(c.w.stations)
		if c.w.noTable {
			all, err = nil, errors.ErrUnsupported
		}
	})
	return all, err
}

func (c fakeCard) Forget(a net.HardwareAddr) error {
	return with(c.w, func() error {
		if c.w.noDeletes {
			return errors.ErrUnsupported
		}
		c.w.stations = slices.DeleteFunc(c.w.stations, func(s driver.Station) bool { return slices.Equal(s.Address, a) })
		return nil
	})
}

func (c fakeCard) Renew(_ context.Context, a net.HardwareAddr) (bool, error) {
	return with(c.w, func() bool {
		c.w.renewed = append(c.w.renewed, rawlink.Addr(a))
		return !c.w.unheard
	}), nil
}

func (c fakeCard) Close() error {
	c.w.set(func() { c.w.closes++ })
	return nil
}
