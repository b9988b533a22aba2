// Package proxy answers web requests from the origin while it can be reached, and otherwise from
// the cache and the neighbours. It does not handle the packets between neighbours, which package
// group does.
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

// neighbourFreshLimit is how long a neighbour's copy counts as fresh, at most. After that the
// neighbours are asked again.
const neighbourFreshLimit = time.Minute

// The keys of context values.
type (
	remoteClientKey      struct{} // set if the request is not from this device
	neighbourRedirectKey struct{} // set if a neighbour's redirect chose the URL; a func(netip.Addr) bool that allows private addresses
	originOnlyKey        struct{} // set if only the origin may answer; a func(error) that is told why the response is not stored
)

// A Transport is the http.RoundTripper that chooses whether the origin, the cache or a neighbour
// answers a request.
type Transport struct {
	Cache         *cache.Cache
	AskNeighbours func(context.Context, group.Want) (*cache.Entry, error)
	Policy        Policy
	Counters      *mode.Counters

	dialer     dialer
	privateSet privateSet
}

// Unavailable is the error for a URL that neither the origin nor the neighbours could provide.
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
func (t *Transport) RoundTrip(r *http.Request) (*http.Response, error) {
	if r.Method != http.MethodGet && r.Method != http.MethodHead || r.ContentLength != 0 || r.Header.Get("Upgrade") != "" {
		return t.passThrough(r)
	}
	cached := t.Cache.OriginCopy(cache.Key(r.URL))
	if cached != nil && (cache.HasCredentials(r) || !cached.CanAnswer(r.Header)) {
		cached = nil
	}
	control := cache.ParseDirectives(r.Header)
	if cached != nil && cached.Fresh() && !control.Has("no-cache") && (!control.Has("max-age") || cached.Age() < cache.Seconds(control["max-age"])) {
		if response, err := t.serve(r, cached); err == nil {
			return response, nil
		}
	}
	if control.Has("only-if-cached") {
		return nil, &Unavailable{errors.New("the request forbids it"), errors.New("the cache has no fresh copy")}
	}
	if r.Context().Value(originOnlyKey{}) != nil {
		return t.fetchFromOriginOnly(r, cached)
	}
	return t.race(r, cached)
}

// race tries the origin first, and also searches for a copy if the origin is slow to connect. The
// origin wins if it connects before a copy is found.
func (t *Transport) race(r *http.Request, cached *cache.Entry) (*http.Response, error) {
	ctx := r.Context()
	a := t.dialer.connect(r.Context(), addressOf(r.URL))
	var found *cache.Entry
	var searchErr error
	conn, err := a.wait(ctx, a.beforeSearch)
	if err != nil {
		found, searchErr = t.searchUntilConnected(r, a)
		if found != nil {
			conn, err = a.wait(ctx, 0)
		} else {
			conn, err = a.wait(ctx, a.beforeError)
		}
	}
	if err == nil {
		var response *http.Response
		if response, err = t.fetch(r, conn, a.privateAddress(), cached); err == nil {
			return response, nil
		} else if found == nil {
			found, searchErr = t.search(ctx, r, a)
		}
	}
	a.abandon()
	if errors.Is(err, errForbidden) {
		return nil, errForbidden
	} else if found == nil {
		t.Counters.Add("not_found", 1)
		return nil, &Unavailable{err, searchErr}
	}
	return t.serve(r, found)
}

func (t *Transport) searchUntilConnected(r *http.Request, a *attempt) (*cache.Entry, error) {
	ctx, stop := context.WithCancel(r.Context())
	defer stop()
	watchers, _ := mode.NewGroup(ctx)
	watchers.Go(func() error {
		if _, err := a.wait(ctx, dialTimeout); err == nil {
			stop()
		}
		return nil
	})
	return t.search(ctx, r, a)
}

// search returns the best copy that this device or a neighbour has.
func (t *Transport) search(ctx context.Context, r *http.Request, a *attempt) (*cache.Entry, error) {
	key := cache.Key(r.URL)
	limit := cache.Seconds(cache.ParseDirectives(r.Header)["max-age"])
	check := func(e *cache.Entry) error {
		if !e.CanAnswer(r.Header) {
			return errors.New("it is for another kind of client or language")
		} else if limit > 0 && e.Age() > limit { // max-age=0 is a browser's reload, for which an old copy is better than an error
			return errors.New("it is too old")
		} else if to, err := r.URL.Parse(e.Header.Get("Location")); e.Neighbour != "" && (err != nil || t.privateSet.has(hostOf(to)) || !t.Policy.allowsName(hostOf(to))) {
			return errPrivateRedirect
		}
		return nil
	}
	have := t.Cache.Best(key, func(e *cache.Entry) bool { return check(e) == nil })
	if have != nil && have.Fresh() && (have.Neighbour == "" || have.TimeHeld() < neighbourFreshLimit) {
		return have, nil
	}
	err := t.checkMayAsk(r, a)
	if err == nil {
		var newer *cache.Entry
		if newer, err = t.AskNeighbours(ctx, group.Want{URL: key, Have: have, Check: check}); err == nil {
			return newer, nil
		}
	}
	if have != nil && have.Usable() {
		return have, nil
	}
	return nil, err
}

// checkMayAsk returns an error if a URL must not be requested from the neighbours. Anyone in range
// can hear such a request.
func (t *Transport) checkMayAsk(r *http.Request, a *attempt) error {
	var reason string
	switch host := hostOf(r.URL); {
	case cache.HasCredentials(r):
		reason = "the request carries a cookie or credentials"
	case t.privateSet.has(cache.Key(r.URL)) || cache.ParseDirectives(r.Header).Has("no-store"):
		reason = "the page is private or not to be stored"
	case t.privateSet.has(host) || !t.Policy.allowsName(host) || !t.Policy.allows(host, a.privateAddress()):
		reason = "the origin is private, and not in webshare.private_origins"
	default:
		return nil
	}
	t.Counters.Add("not_asked_private", 1)
	return errors.New("the neighbours were not asked, since " + reason)
}
