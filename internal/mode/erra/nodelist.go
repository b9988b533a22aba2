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
	// A node asks for the list every minPollInterval. In a large network it asks less often, so
	// that the bootstrap gets about one request per pollIntervalPerNode.
	minPollInterval, pollIntervalPerNode = 2 * time.Second, 100 * time.Millisecond
	// gracePolls is the number of poll intervals for which a node still counts as listed after it
	// has disappeared from the list. This is needed because a restarted bootstrap lists no other
	// node until that node polls it again.
	gracePolls = 5
	// blockDuration is how long a node that could not be reached is left out of routes.
	blockDuration = 5 * time.Second
)

// A nodeList is the list of the nodes in the network. The bootstrap has the original, and every
// other node has a copy.
type nodeList struct {
	self, bootstrap netip.Addr
	refreshNeeded   wake.Signal     // notified to ask the bootstrap for a new copy
	unreachable     chan netip.Addr // nodes that have yet to be reported to the bootstrap

	mu           sync.Mutex
	list         []netip.Addr             // sorted
	refreshedAt  time.Time                // when list came from the bootstrap
	graceUntil   map[netip.Addr]time.Time // has at most maxNodes entries
	blockedUntil map[netip.Addr]time.Time // has only nodes that were listed
	changed      chan struct{}            // closed and replaced at each change
}

func newNodeList(self, bootstrap netip.Addr) *nodeList {
	r := &nodeList{
		self: self, bootstrap: bootstrap, refreshNeeded: wake.NewSignal(), unreachable: make(chan netip.Addr, maxNodes),
		graceUntil: map[netip.Addr]time.Time{}, blockedUntil: map[netip.Addr]time.Time{}, changed: make(chan struct{}),
	}
	if r.isBootstrap() {
		r.list = []netip.Addr{self}
	}
	return r
}

func (r *nodeList) isBootstrap() bool { return r.self == r.bootstrap }

func pollInterval(nodes int) time.Duration {
	return max(minPollInterval, time.Duration(nodes)*pollIntervalPerNode)
}

func (r *nodeList) nodes() []netip.Addr {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.list)
}

// joined reports whether this node is in a recent copy of the list.
func (r *nodeList) joined() bool {
	nodes := r.nodes()
	return slices.Contains(nodes, r.self) && r.refreshedSince(time.Now().Add(-gracePolls*pollInterval(len(nodes))))
}

func (r *nodeList) refreshedSince(t time.Time) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.isBootstrap() || !r.refreshedAt.IsZero() && !r.refreshedAt.Before(t)
}

func (r *nodeList) isListed(a netip.Addr) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Contains(r.list, a) || time.Now().Before(r.graceUntil[a])
}

func (r *nodeList) isBlocked(a netip.Addr) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return time.Now().Before(r.blockedUntil[a])
}

// route returns a route to a destination. It passes through all the other nodes that are not
// blocked, in random order.
func (r *nodeList) route(to netip.Addr) []netip.Addr {
	route := slices.DeleteFunc(r.nodes(), func(a netip.Addr) bool { return a == r.self || a == to || r.isBlocked(a) })
	rand.Shuffle(len(route), func(i, j int) { route[i], route[j] = route[j], route[i] })
	return append(route[:min(len(route), maxNodes-2)], to)
}

// set replaces the list. The caller must hold r.mu.
func (r *nodeList) set(list []netip.Addr) {
	slices.SortFunc(list, netip.Addr.Compare)
	r.list = list
	close(r.changed)
	r.changed = make(chan struct{})
}

// replace installs a copy of the list that came from the bootstrap.
func (r *nodeList) replace(list []netip.Addr) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.refreshedAt = time.Now()
	deleteExpired(r.graceUntil)
	for _, a := range r.list {
		if !slices.Contains(list, a) && len(r.graceUntil) < maxNodes {
			r.graceUntil[a] = r.refreshedAt.Add(gracePolls * pollInterval(len(r.list)))
		}
	}
	r.set(list)
}

func deleteExpired(until map[netip.Addr]time.Time) {
	maps.DeleteFunc(until, func(_ netip.Addr, t time.Time) bool { return time.Now().After(t) })
}

// add adds a node to the list. It returns false if the list is full.
func (r *nodeList) add(a netip.Addr) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.blockedUntil, a)
	if len(r.list) < maxNodes && !slices.Contains(r.list, a) {
		r.set(append(r.list, a))
	}
	return slices.Contains(r.list, a)
}

func (r *nodeList) remove(a netip.Addr) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.set(slices.DeleteFunc(r.list, func(b netip.Addr) bool { return b == a && b != r.self }))
}

// markUnreachable blocks a node that cannot be reached, and has it reported to the bootstrap once.
func (r *nodeList) markUnreachable(a netip.Addr) {
	r.mu.Lock()
	deleteExpired(r.blockedUntil)
	_, known := r.blockedUntil[a]
	r.blockedUntil[a] = time.Now().Add(blockDuration)
	r.mu.Unlock()
	if r.isBootstrap() {
		r.remove(a)
	} else if !known && a != r.bootstrap {
		select {
		case r.unreachable <- a:
			r.refreshNeeded.Notify()
		default: // the queue is full; the next node that fails to reach it will report it
		}
	}
}

// refreshAndWait asks for a new copy of the list, and waits until done returns true or
// refreshTimeout has passed.
func (r *nodeList) refreshAndWait(ctx context.Context, done func() bool) {
	r.refreshNeeded.Notify()
	r.waitUntil(ctx, refreshTimeout, done)
}

// waitUntil waits until done returns true, checking it after each change of the list. It returns
// false after the timeout, or when ctx ends.
func (r *nodeList) waitUntil(ctx context.Context, timeout time.Duration, done func() bool) bool {
	for expired := time.After(timeout); ; {
		r.mu.Lock()
		changed := r.changed
		r.mu.Unlock()
		if done() {
			return true
		}
		select {
		case <-changed:
		case <-expired:
			return false
		case <-ctx.Done():
			return false
		}
	}
}
