package erra

import (
	"context"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"time"

	"broadside/internal/base/wake"
)

const (
	// A node asks for the list every leastPoll, or more seldom so that the bootstrap gets
	// one request in pollSpacing.
	leastPoll, pollSpacing = 2 * time.Second, 100 * time.Millisecond
	// gracePolls is how long a node still counts as listed once the list lacks it. A
	// bootstrap that has restarted lacks them all, until each has asked again.
	gracePolls = 5
	shunTime   = 5 * time.Second
)

// A roster is the node list: the list itself at the bootstrap, and elsewhere a copy.
type roster struct {
	self, bootstrap netip.Addr
	stale           wake.Signal     // asks for a new copy
	lost            chan netip.Addr // to be reported to the bootstrap

	mu      sync.Mutex
	list    []netip.Addr             // sorted
	copied  time.Time                // when list came from the bootstrap
	grace   map[netip.Addr]time.Time // until when; at most maxNodes
	shun    map[netip.Addr]time.Time // until when; only nodes that were listed
	changed chan struct{}            // closed and replaced at each change
}

func newRoster(self, bootstrap netip.Addr) *roster {
	r := &roster{
		self: self, bootstrap: bootstrap, stale: wake.NewSignal(), lost: make(chan netip.Addr, maxNodes),
		grace: map[netip.Addr]time.Time{}, shun: map[netip.Addr]time.Time{}, changed: make(chan struct{}),
	}
	if r.isBootstrap() {
		r.list = []netip.Addr{self}
	}
	return r
}

func (r *roster) isBootstrap() bool { return r.self == r.bootstrap }

func pollInterval(nodes int) time.Duration { return max(leastPoll, time.Duration(nodes)*pollSpacing) }

func (r *roster) nodes() []netip.Addr {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.list)
}

// joined reports whether a recent list has this node.
func (r *roster) joined() bool {
	nodes := r.nodes()
	return slices.Contains(nodes, r.self) && r.copiedSince(time.Now().Add(-gracePolls*pollInterval(len(nodes))))
}

func (r *roster) copiedSince(t time.Time) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.isBootstrap() || !r.copied.IsZero() && !r.copied.Before(t)
}

func (r *roster) listed(a netip.Addr) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Contains(r.list, a) || time.Now().Before(r.grace[a])
}

func (r *roster) shunned(a netip.Addr) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return time.Now().Before(r.shun[a])
}

// route returns all the other nodes that are in reach in a random order, and then to.
func (r *roster) route(to netip.Addr) []netip.Addr {
	route := slices.DeleteFunc(r.nodes(), func(a netip.Addr) bool { return a == r.self || a == to || r.shunned(a) })
	rand.Shuffle(len(route), func(i, j int) { route[i], route[j] = route[j], route[i] })
	return append(route[:min(len(route), maxNodes-2)], to)
}

// set needs the lock.
func (r *roster) set(list []netip.Addr) {
	slices.SortFunc(list, netip.Addr.Compare)
	r.list = list
	close(r.changed)
	r.changed = make(chan struct{})
}

// replace takes a copy from the bootstrap.
func (r *roster) replace(list []netip.Addr) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.copied = time.Now()
	forgetPast(r.grace)
	for _, a := range r.list {
		if !slices.Contains(list, a) && len(r.grace) < maxNodes {
			r.grace[a] = r.copied.Add(gracePolls * pollInterval(len(r.list)))
		}
	}
	r.set(list)
}

func forgetPast(until map[netip.Addr]time.Time) {
	maps.DeleteFunc(until, func(_ netip.Addr, t time.Time) bool { return time.Now().After(t) })
}

// add reports whether there was room.
func (r *roster) add(a netip.Addr) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.shun, a)
	if len(r.list) < maxNodes && !slices.Contains(r.list, a) {
		r.set(append(r.list, a))
	}
	return slices.Contains(r.list, a)
}

func (r *roster) remove(a netip.Addr) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.set(slices.DeleteFunc(r.list, func(b netip.Addr) bool { return b == a && b != r.self }))
}

// lose notes that a node cannot be reached, and has that reported once.
func (r *roster) lose(a netip.Addr) {
	r.mu.Lock()
	forgetPast(r.shun)
	_, known := r.shun[a]
	r.shun[a] = time.Now().Add(shunTime)
	r.mu.Unlock()
	if r.isBootstrap() {
		r.remove(a)
	} else if !known && a != r.bootstrap {
		select {
		case r.lost <- a:
			r.stale.Notify()
		default: // the next node to miss it reports it
		}
	}
}

// await asks for a new copy, and waits until done.
func (r *roster) await(ctx context.Context, done func() bool) {
	r.stale.Notify()
	r.watch(ctx, refreshPatience, done)
}

func (r *roster) watch(ctx context.Context, patience time.Duration, done func() bool) bool {
	for late := time.After(patience); ; {
		r.mu.Lock()
		changed := r.changed
		r.mu.Unlock()
		if done() {
			return true
		}
		select {
		case <-changed:
		case <-late:
			return false
		case <-ctx.Done():
			return false
		}
	}
}
