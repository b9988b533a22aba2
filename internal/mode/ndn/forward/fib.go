package forward

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"broadside/internal/mode/ndn/packet"
)

const (
	// maxRoutes is for one face, and leaves room for one for each provider.
	maxRoutes = 1100
	// maxPrefix is the most bytes in a route's prefix.
	maxPrefix = 256
)

// A Route leads a prefix to a face.
type Route struct {
	Prefix       packet.Name
	Face         *Face
	Origin, Cost uint64
	Flags        uint64    // kept for whoever lists it
	Expires      time.Time // zero for never
	// First has the route tried before any longer match. Its face must answer every Interest,
	// if only with a Nack.
	First bool
	// Via has the devices beyond this one, nearest first, for a route that a probe has brought.
	Via []uint32
}

func (r Route) expired(now time.Time) bool { return !r.Expires.IsZero() && now.After(r.Expires) }

// AddRoute replaces any with the same prefix, face and origin. It reports whether the
// route was within the limits.
func (f *Forwarder) AddRoute(r Route) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.addRoute(r)
}

func (f *Forwarder) addRoute(r Route) bool {
	f.deleteRoute(r)
	if r.Face.closed || r.Face.routes == maxRoutes || len(r.Prefix) > maxPrefix {
		return false
	}
	routes := append(f.fib[r.Prefix], r)
	slices.SortStableFunc(routes, func(a, b Route) int { return cmp.Compare(a.Cost, b.Cost) })
	f.fib[r.Prefix], r.Face.routes = routes, r.Face.routes+1
	return true
}

// DeleteRoute removes any with the same prefix, face and origin.
func (f *Forwarder) DeleteRoute(r Route) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.deleteRoute(r)
}

func (f *Forwarder) deleteRoute(r Route) {
	f.deleteAt(r.Prefix, func(old Route) bool { return old.Face == r.Face && old.Origin == r.Origin })
}

// ReplaceRoutes gives a face these in place of all that it has of that origin.
func (f *Forwarder) ReplaceRoutes(face *Face, origin uint64, routes []Route) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.deleteRoutes(func(r Route) bool { return r.Face == face && r.Origin == origin })
	for _, r := range routes {
		r.Face, r.Origin = face, origin
		if !f.addRoute(r) {
			f.counters.Add("routes_refused", 1)
		}
	}
}

func (f *Forwarder) deleteRoutes(gone func(Route) bool) {
	for prefix := range f.fib {
		f.deleteAt(prefix, gone)
	}
}

func (f *Forwarder) deleteAt(prefix packet.Name, gone func(Route) bool) {
	f.fib[prefix] = slices.DeleteFunc(f.fib[prefix], func(r Route) bool {
		if !gone(r) {
			return false
		}
		r.Face.routes--
		return true
	})
	if len(f.fib[prefix]) == 0 {
		delete(f.fib, prefix)
	}
}

// Routes returns them all, by prefix and then by cost.
func (f *Forwarder) Routes() (all []Route) {
	f.mu.Lock()
	for _, routes := range f.fib {
		all = append(all, routes...)
	}
	f.mu.Unlock()
	slices.SortStableFunc(all, func(a, b Route) int { return strings.Compare(string(a.Prefix), string(b.Prefix)) })
	return all
}

// isOwn reports whether this machine produces under a prefix of the name. A neighbour's
// Data in the content store would then come before the producer's.
func (f *Forwarder) isOwn(name packet.Name) bool {
	for prefix := range name.Prefixes {
		if slices.ContainsFunc(f.fib[prefix], func(r Route) bool { return !r.Face.Address.IsValid() }) {
			return true
		}
	}
	return false
}

// HasRoutes reports whether any route leads to a face.
func (f *Forwarder) HasRoutes(face *Face) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return face.routes > 0
}

// nextHops returns the routes of the longest matching prefix, after any that go first.
func (f *Forwarder) nextHops(name packet.Name) (hops []Route) {
	var longest []Route
	for prefix := range name.Prefixes {
		if len(prefix) > maxPrefix {
			break
		} else if routes := f.fib[prefix]; routes != nil {
			longest = routes
			for _, r := range routes {
				if r.First {
					hops = append(hops, r)
				}
			}
		}
	}
	return append(hops, longest...)
}
