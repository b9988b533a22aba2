package mode

import (
	"context"
	"net"
	"net/netip"
	"sync"
	"time"

	"broadside/internal/base/wake"
)

// pollInterval is how often an interface that another program manages is checked for changes.
const pollInterval = 500 * time.Millisecond

// A LinkWatcher reports the state of one interface, which may appear, disappear and change its
// address.
type LinkWatcher interface {
	// Name returns the name of the interface.
	Name() string
	// Await waits until the link differs from last, and returns it. It returns the zero Link if the
	// interface has no address, or if ctx has ended.
	Await(ctx context.Context, last Link) Link
}

// A ManagedLinkWatcher is the LinkWatcher for an interface whose address the daemon manages.
type ManagedLinkWatcher struct {
	name string

	mu      sync.Mutex
	link    Link
	changed chan struct{}
}

// NewManagedLinkWatcher returns a LinkWatcher for the named interface. It has no link until Set is
// called.
func NewManagedLinkWatcher(name string) *ManagedLinkWatcher {
	return &ManagedLinkWatcher{name: name, changed: make(chan struct{})}
}

// Name implements LinkWatcher.
func (s *ManagedLinkWatcher) Name() string { return s.name }

// Set replaces the link. Pass the zero Link when the interface has lost its address.
func (s *ManagedLinkWatcher) Set(link Link) {
	s.mu.Lock()
	defer s.mu.Unlock()
	close(s.changed)
	s.link, s.changed = link, make(chan struct{})
}

// Await implements LinkWatcher.
func (s *ManagedLinkWatcher) Await(ctx context.Context, last Link) Link {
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

// ExternalLinkWatcher is the LinkWatcher for an interface that gets its address from another
// program. Its value is the name of the interface. The first IPv4 address is used.
type ExternalLinkWatcher string

// Name implements LinkWatcher.
func (f ExternalLinkWatcher) Name() string { return string(f) }

// Await implements LinkWatcher.
func (f ExternalLinkWatcher) Await(ctx context.Context, last Link) Link {
	for ctx.Err() == nil {
		if link := f.currentLink(); link != last {
			return link
		}
		wake.Sleep(ctx, pollInterval)
	}
	return Link{}
}

func (f ExternalLinkWatcher) currentLink() Link {
	ifi, err := net.InterfaceByName(string(f))
	if err != nil || ifi.Flags&net.FlagUp == 0 {
		return Link{}
	}
	addresses, _ := ifi.Addrs() // this fails only if the interface has just disappeared
	for _, a := range addresses {
		if prefix, err := netip.ParsePrefix(a.String()); err == nil && prefix.Addr().Is4() {
			return Link{Interface: ifi.Name, Index: ifi.Index, Prefix: prefix}
		}
	}
	return Link{}
}
