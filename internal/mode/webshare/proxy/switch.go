// Package proxy answers web requests from the origin while that can be reached, and
// otherwise from the cache and the neighbours. It knows nothing of packets.
package proxy

import (
	"cmp"
	"context"
	"errors"
	"net"
	"net/http"
	"net/url"
	"time"

	"broadside/internal/mode"
	"broadside/internal/mode/webshare/cache"
	"broadside/internal/mode/webshare/group"
)

// trusting is for how long a neighbour's word that a copy is fresh saves asking again.
const trusting = time.Minute

// The keys of a context's values.
type (
	guestKey  struct{} // the request is not from this device
	luredKey  struct{} // a neighbour chose the URL; the value is a func(netip.Addr) bool, for private addresses
	onlineKey struct{} // only the origin will do; the value is a func(error), told why nothing is stored
)

// A Switch is the http.RoundTripper that chooses where an answer comes from.
type Switch struct {
	Cache    *cache.Cache
	Ask      func(context.Context, group.Want) (*cache.Entry, error)
	Policy   Policy
	Counters *mode.Counters

	reach   reach
	secrets secrets
}

// An Unavailable is the error for a URL that nothing could answer.
type Unavailable struct {
	Origin     error
	Neighbours error
}

func (u *Unavailable) Error() string {
	return "the origin cannot be reached (" + u.Origin.Error() + "), and " + u.Neighbours.Error()
}

func addressOf(u *url.URL) string {
	port := "80"
	if u.Scheme == "https" {
		port = "443"
	}
	return net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), port))
}

// RoundTrip implements http.RoundTripper.
func (s *Switch) RoundTrip(r *http.Request) (*http.Response, error) {
	if r.Method != http.MethodGet && r.Method != http.MethodHead || r.ContentLength != 0 || r.Header.Get("Upgrade") != "" {
		return s.pass(r)
	}
	own := s.Cache.Own(cache.Key(r.URL))
	if own != nil && (cache.Personal(r) || !own.Suits(r.Header)) {
		own = nil
	}
	control := cache.Control(r.Header)
	if own != nil && own.Fresh() && !control.Has("no-cache") && (!control.Has("max-age") || own.Age() < cache.Seconds(control["max-age"])) {
		if response, err := s.serve(r, own); err == nil {
			return response, nil
		}
	}
	if control.Has("only-if-cached") {
		return nil, &Unavailable{errors.New("the request forbids it"), errors.New("the cache has no fresh copy")}
	}
	if r.Context().Value(onlineKey{}) != nil {
		return s.fetchAlone(r, own)
	}
	return s.race(r, own)
}

// race gives the origin a start, and prefers it for as long as no copy is at hand.
func (s *Switch) race(r *http.Request, own *cache.Entry) (*http.Response, error) {
	ctx, a := r.Context(), s.reach.connect(r.Context(), addressOf(r.URL))
	var found *cache.Entry
	var missing error
	conn, err := a.wait(ctx, a.alone)
	if err != nil {
		found, missing = s.searchUntilConnected(r, a)
		if found != nil {
			conn, err = a.wait(ctx, 0)
		} else {
			conn, err = a.wait(ctx, a.page)
		}
	}
	if err == nil {
		var response *http.Response
		if response, err = s.fetch(r, conn, a.privateAddress(), own); err == nil {
			return response, nil
		} else if found == nil {
			found, missing = s.search(ctx, r, a)
		}
	}
	a.abandon()
	if errors.Is(err, errForbidden) {
		return nil, errForbidden
	} else if found == nil {
		s.Counters.Add("not_found", 1)
		return nil, &Unavailable{err, missing}
	}
	return s.serve(r, found)
}

func (s *Switch) searchUntilConnected(r *http.Request, a *attempt) (*cache.Entry, error) {
	ctx, stop := context.WithCancel(r.Context())
	defer stop()
	watchers, _ := mode.NewGroup(ctx)
	watchers.Go(func() error {
		if _, err := a.wait(ctx, dialPatience); err == nil {
			stop()
		}
		return nil
	})
	return s.search(ctx, r, a)
}

// search returns the best copy that this device or a neighbour has.
func (s *Switch) search(ctx context.Context, r *http.Request, a *attempt) (*cache.Entry, error) {
	key, limit := cache.Key(r.URL), cache.Seconds(cache.Control(r.Header)["max-age"])
	check := func(e *cache.Entry) error {
		if !e.Suits(r.Header) {
			return errors.New("it is for another kind of client or language")
		} else if limit > 0 && e.Age() > limit { // 0 is a browser's reload, for which a copy beats an error
			return errors.New("it is too old")
		} else if to, err := r.URL.Parse(e.Header.Get("Location")); e.Neighbour != "" && (err != nil || s.secrets.has(hostOf(to)) || !s.Policy.allowsName(hostOf(to))) {
			return errLured
		}
		return nil
	}
	have := s.Cache.Best(key, func(e *cache.Entry) bool { return check(e) == nil })
	if have != nil && have.Fresh() && (have.Neighbour == "" || have.Held() < trusting) {
		return have, nil
	}
	err := s.mayAsk(r, a)
	if err == nil {
		var newer *cache.Entry
		if newer, err = s.Ask(ctx, group.Want{URL: key, Have: have, Check: check}); err == nil {
			return newer, nil
		}
	}
	if have != nil && have.Usable() {
		return have, nil
	}
	return nil, err
}

// mayAsk says why a URL is not to be spoken on the air, where anyone can hear it.
func (s *Switch) mayAsk(r *http.Request, a *attempt) error {
	var why string
	switch host := hostOf(r.URL); {
	case cache.Personal(r):
		why = "the request carries a cookie or credentials"
	case s.secrets.has(cache.Key(r.URL)) || cache.Control(r.Header).Has("no-store"):
		why = "the page is private or not to be stored"
	case s.secrets.has(host) || !s.Policy.allowsName(host) || !s.Policy.allows(host, a.privateAddress()):
		why = "the origin is private, and not in webshare.private_origins"
	default:
		return nil
	}
	s.Counters.Add("not_asked_private", 1)
	return errors.New("the neighbours were not asked, since " + why)
}
