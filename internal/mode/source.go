package mode

import (
	"context"
	"net"
	"net/netip"
	"sync"
	"time"

	"broadside/internal/base/wake"
)

// lookEvery is how late a change to another program's interface is noticed.
const lookEvery = 500 * time.Millisecond

// A Source is an interface that may come, go and change its address.
type Source interface {
	// Name is the interface's.
	Name() string
	// Await returns the link once it is other than last. It is zero while there is none,
	// and when ctx has ended.
	Await(ctx context.Context, last Link) Link
}

// A Slot is the Source of an interface whose address the daemon keeps.
type Slot struct {
	name string

	mu      sync.Mutex
	link    Link
	changed chan struct{}
}

// NewSlot returns an empty Slot.
func NewSlot(name string) *Slot { return &Slot{name: name, changed: make(chan struct{})} }

// Name implements Source.
func (s *Slot) Name() string { return s.name }

// Set takes the zero Link when the address has gone.
func (s *Slot) Set(link Link) {
	s.mu.Lock()
	defer s.mu.Unlock()
	close(s.changed)
	s.link, s.changed = link, make(chan struct{})
}

// Await implements Source.
func (s *Slot) Await(ctx context.Context, last Link) Link {
	for ctx.Err() == nil {
		s.mu.Lock()
		link, changed := s.link, s.changed
		s.mu.Unlock()
		if link != last {
			return link
		}
		select {
		case <-ctx.Done():
		case <-changed:
		}
	}
	return Link{}
}

// Foreign is the Source of an interface, by name, to which another program gives an
// address. The first IPv4 address is used.
type Foreign string

// Name implements Source.
func (f Foreign) Name() string { return string(f) }

// Await implements Source.
func (f Foreign) Await(ctx context.Context, last Link) Link {
	for going := ctx.Err() == nil; going; going = wake.Sleep(ctx, lookEvery) {
		if link := f.look(); link != last {
			return link
		}
	}
	return Link{}
}

func (f Foreign) look() Link {
	ifi, err := net.InterfaceByName(string(f))
	if err != nil || ifi.Flags&net.FlagUp == 0 {
		return Link{}
	}
	addresses, _ := ifi.Addrs() // it has gone meanwhile
	for _, a := range addresses {
		if prefix, err := netip.ParsePrefix(a.String()); err == nil && prefix.Addr().Is4() {
			return Link{Interface: ifi.Name, Index: ifi.Index, Prefix: prefix}
		}
	}
	return Link{}
}
