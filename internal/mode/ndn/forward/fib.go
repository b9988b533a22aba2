package forward

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"broadside/internal/mode/ndn/packet"
)

const (
	// maxRoutes is the most routes to one face. It is high enough for one route per provider.
	maxRoutes = 1100
	// maxPrefix is the longest prefix of a route, in bytes.
	maxPrefix = 256
)

// A Route says that Interests under a prefix can be sent to a face.
type Route struct {
	Prefix       packet.Name
	Face         *Face
	Origin, Cost uint64
	Flags        uint64    // has no effect; it is only shown when routes are listed
	Expires      time.Time // zero if the route never expires
	// First makes the route be tried before any longer match. Its face must answer every Interest,
	// with a Nack if it has no Data.
	First bool
	// Via is the path of a route that was learned from a probe: the ids of the other devices on it,
	// nearest first. It is nil for all other routes.
	Via []uint32
}

func (r Route) expired(now time.Time) bool { return !r.Expires.IsZero() && now.After(r.Expires) }

// AddRoute adds a route, replacing any with the same prefix, face and origin. It returns false if
// the route exceeds a limit.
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
	f.fib[r.Prefix] = routes
	r.Face.routes++
	return true
}

// DeleteRoute removes the route with the same prefix, face and origin as r, if there is one.
func (f *Forwarder) DeleteRoute(r Route) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.deleteRoute(r)
}

func (f *Forwarder) deleteRoute(r Route) {
	f.deleteAt(r.Prefix, func(old Route) bool { return old.Face == r.Face && old.Origin == r.Origin })
}

// ReplaceRoutes replaces all of a face's routes that have the given origin.
func (f *Forwarder) ReplaceRoutes(face *Face, origin uint64, routes []Route) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.deleteRoutes(func(r Route) bool { return r.Face == face && r.Origin == origin })
	for _, r := range routes {
		r.Face, r.Origin = face, origin
		added := f.addRoute(r)
		if !added {
			f.counters.Add("routes_refused", 1)
		}
	}
}

func (f *Forwarder) deleteRoutes(shouldRemove func(Route) bool) {
	for prefix := range f.fib {
		f.deleteAt(prefix, shouldRemove)
	}
}

func (f *Forwarder) deleteAt(prefix packet.Name, shouldRemove func(Route) bool) {
	f.fib[prefix] = slices.DeleteFunc(f.fib[prefix], func(r Route) bool {
		if !shouldRemove(r) {
			return false
		}
		r.Face.routes--
		return true
	})
	if len(f.fib[prefix]) == 0 {
		delete(f.fib, prefix)
	}
}

// Routes returns all routes, sorted by prefix and then by cost.
func (f *Forwarder) Routes() (all []Route) {
	f.mu.Lock()
	for _, routes := range f.fib {
		all = append(all, routes...)
	}
	f.mu.Unlock()
	slices.SortStableFunc(all, func(a, b Route) int { return strings.Compare(string(a.Prefix), string(b.Prefix)) })
	return all
}

// hasLocalProducer reports whether an application on this machine has a route for a prefix of name.
// A neighbour's Data for such a name must not be cached, or it would be served in place of the
// application's Data.
func (f *Forwarder) hasLocalProducer(name packet.Name) bool {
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

// nextHops returns the matching routes that are marked First, followed by the routes of the longest
// matching prefix.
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
