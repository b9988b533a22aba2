package daemon

import (
	"context"
	"sync/atomic"
	"time"

	"broadside/internal/base/wake"
	"broadside/internal/content/pattern"
	"broadside/internal/node"
	"broadside/internal/node/engine"
	"broadside/internal/status"
)

// A lodging is the place of a second node on the device's store.
type lodging struct {
	guest atomic.Pointer[guest]
}

// A guest is a node that the daemon reaches only through a goroutine of its owner's, so
// that the owner bears its panics and hangs.
type guest struct {
	questions chan chan node.Report
	changed   wake.Signal // the subscriptions or the trust
	health    atomic.Pointer[[]status.Warning]
}

// A guestEngine is what a guest uses of its engine.
type guestEngine interface {
	Report() node.Report
	Health() []status.Warning
	Reconfigure(pattern.List)
}

func newGuest() *guest {
	return &guest{questions: make(chan chan node.Report), changed: wake.NewSignal()}
}

// guestPatience is how long a guest that hangs can hold up the status.
const guestPatience = time.Second

func (l *lodging) addReport(r *node.Report) {
	g, answer, giveUp := l.guest.Load(), make(chan node.Report, 1), time.After(guestPatience)
	if g == nil {
		return
	}
	for questions := g.questions; ; questions = nil {
		select {
		case questions <- answer:
		case other := <-answer:
			r.Add(other)
			return
		case <-giveUp:
			return
		}
	}
}

// health never waits, and so is up to a second old.
func (l *lodging) health() []status.Warning {
	if g := l.guest.Load(); g != nil {
		if warnings := g.health.Load(); warnings != nil {
			return *warnings
		}
	}
	return nil
}

func (l *lodging) reconsider() {
	if g := l.guest.Load(); g != nil {
		g.changed.Notify()
	}
}

func (g *guest) attend(ctx context.Context, e guestEngine, wanted func() pattern.List) {
	for tick := time.Tick(time.Second); ; {
		select {
		case <-ctx.Done():
			return
		case answer := <-g.questions:
			answer <- e.Report()
		case <-tick:
			g.health.Store(new(e.Health()))
		case <-g.changed:
			e.Reconfigure(wanted())
		}
	}
}

// lodge implements Host.Lodge.
func (d *device) lodge(cfg node.Config) (*engine.Engine, func(context.Context)) {
	l, changes := &d.lodging, d.local.store.NewChangeReader()
	cfg.Secondary, cfg.Changes = true, changes.Changes
	g := newGuest()
	l.guest.Store(g) // first, or it could miss a change of subscriptions
	context.AfterFunc(cfg.Context, func() {
		l.guest.CompareAndSwap(g, nil)
		changes.Close()
	})
	e := d.newEngine(cfg)
	return e, func(ctx context.Context) { g.attend(ctx, e, d.local.wanted) }
}
