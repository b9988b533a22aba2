package daemon

import (
	"context"
	"sync"
	"sync/atomic"

	"broadside/certs"
	"broadside/internal/engine"
	"broadside/internal/node"
)

// A lodging is the place of a second node. It tells both nodes of each change in the
// store, which gives it out only once.
type lodging struct {
	guest atomic.Pointer[engine.Engine]
	take  func() []certs.FileID

	mu       sync.Mutex
	forHost  []certs.FileID
	forGuest *[]certs.FileID // nil while there is none
}

func (l *lodging) hostChanges() []certs.FileID { return l.changes(&l.forHost) }

func (l *lodging) changes(own *[]certs.FileID) (ids []certs.FileID) {
	l.mu.Lock()
	defer l.mu.Unlock()
	fresh := l.take()
	if l.forHost = append(l.forHost, fresh...); l.forGuest != nil {
		*l.forGuest = append(*l.forGuest, fresh...)
	}
	ids, *own = *own, nil
	return ids
}

// lodge implements Host.Lodge.
func (d *device) lodge(cfg node.Config) *engine.Engine {
	d.local.changing.Lock() // or it could miss a change of subscriptions
	defer d.local.changing.Unlock()
	l, own := &d.lodging, new([]certs.FileID)
	l.mu.Lock()
	l.forGuest = own
	l.mu.Unlock()
	cfg.Guest, cfg.Changes = true, func() []certs.FileID { return l.changes(own) }
	guest := d.newEngine(cfg)
	l.guest.Store(guest)
	context.AfterFunc(cfg.Context, func() {
		l.guest.CompareAndSwap(guest, nil)
		l.mu.Lock()
		defer l.mu.Unlock()
		if l.forGuest == own {
			l.forGuest = nil
		}
	})
	return guest
}
