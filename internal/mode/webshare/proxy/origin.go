package proxy

import (
	"context"
	"errors"
	"maps"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"time"

	"broadside/internal/mode/webshare/cache"
)

// responseTimeout is how long an origin may take to respond. It is long, because an origin that has
// accepted the connection is known to be reachable.
const responseTimeout = time.Minute

// exchange sends one request on conn. Closing the response's body closes conn.
func (t *Transport) exchange(r *http.Request, conn net.Conn) (*http.Response, error) {
	transport := &http.Transport{
		DialContext:       func(context.Context, string, string) (net.Conn, error) { return idleTimeoutConn{conn}, nil },
		DisableKeepAlives: true, DisableCompression: true, MaxResponseHeaderBytes: 64 << 10,
		TLSHandshakeTimeout: dialTimeout, ResponseHeaderTimeout: responseTimeout,
	}
	r = r.Clone(r.Context())
	if user := r.URL.User; user != nil {
		password, _ := user.Password()
		r.SetBasicAuth(user.Username(), password)
	}
	response, err := transport.RoundTrip(r)
	if err != nil {
		_ = conn.Close() // in case the transport has not closed it
		return nil, err
	}
	t.Counters.Add("from_origin", 1)
	if cache.IsMarkedPrivate(response.Header) {
		t.privateSet.record(cache.Key(r.URL), true)
	}
	response.Header.Set(SourceField, FromOrigin)
	return response, nil
}

// passThrough forwards a request that only the origin can answer.
func (t *Transport) passThrough(r *http.Request) (*http.Response, error) {
	conn, err := t.dial(r.Context(), addressOf(r.URL), "the neighbours can only answer a plain GET")
	if err != nil {
		return nil, err
	}
	response, err := t.exchange(r, conn)
	safe := slices.Contains([]string{http.MethodGet, http.MethodHead, http.MethodOptions, http.MethodTrace}, r.Method)
	if err != nil || safe || response.StatusCode >= http.StatusBadRequest {
		return response, err
	}
	// An unsafe request invalidates the copies of these URLs (RFC 9111, 4.4). An empty reference
	// resolves to the request's own URL.
	for _, reference := range []string{"", response.Header.Get("Location"), response.Header.Get("Content-Location")} {
		if u, err := r.URL.Parse(reference); err == nil && u.Scheme == r.URL.Scheme && strings.EqualFold(addressOf(u), addressOf(r.URL)) {
			t.forget(cache.Key(u))
		}
	}
	return response, nil
}

func (t *Transport) dial(ctx context.Context, to, whyNotNeighbours string) (net.Conn, error) {
	a := t.dialer.connect(ctx, to)
	conn, err := a.wait(ctx, a.withoutFallback)
	if err == nil {
		return conn, nil
	}
	a.abandon()
	if errors.Is(err, errForbidden) {
		return nil, errForbidden
	}
	return nil, &Unavailable{err, errors.New(whyNotNeighbours)}
}

func (t *Transport) forget(key string) {
	if err := t.Cache.Remove(key); err != nil {
		t.Counters.Add("cache_failed", 1)
	}
}

// fetch sends a request to the origin, and stores the response if it may be shared. cached is a
// copy to validate, or nil.
func (t *Transport) fetch(r *http.Request, conn net.Conn, private netip.Addr, cached *cache.Entry) (*http.Response, error) {
	t.privateSet.record(hostOf(r.URL), !t.Policy.allows(hostOf(r.URL), private))
	partial := r.Header.Get("Range")+r.Header.Get("If-Match")+r.Header.Get("If-Unmodified-Since") != ""
	if r.Method == http.MethodHead {
		return t.head(r, conn, cached)
	} else if partial || cache.HasCredentials(r) || cache.ParseDirectives(r.Header).Has("no-store") {
		return t.exchange(r, conn)
	}
	if !t.Policy.allows(hostOf(r.URL), private) {
		t.notStored(r, errors.New("its origin is private, and not in webshare.private_origins"))
		return t.exchange(r, conn)
	}
	start := time.Now()
	response, err := t.exchange(cacheableRequest(r, cached), conn)
	if err != nil {
		return nil, err
	}
	e := &cache.Entry{Meta: cache.Meta{URL: cache.Key(r.URL), Status: response.StatusCode, Header: http.Header{}}}
	validated := cached != nil && response.StatusCode == http.StatusNotModified
	if validated {
		_ = response.Body.Close() // a 304 has no body
		if cached.Differs(response.Header) {
			t.forget(cached.URL)
			return t.fetchFromOriginOnly(r, nil)
		}
		*e = *cached
	}
	e.Private = private
	updateEntry(e, r, response, time.Since(start))
	t.privateSet.record(e.URL, cache.IsMarkedPrivate(e.Header))
	refusal := cache.CheckStorable(e.Status, e.Header)
	if validated {
		return t.renew(r, cached, e, refusal)
	}
	if e.Status < http.StatusInternalServerError && e.Status != http.StatusTooManyRequests && refusal != nil {
		t.forget(e.URL)
	}
	if refusal == nil {
		refusal = t.storeWhileReading(r, response, e)
	}
	t.notStored(r, refusal)
	return response, nil
}

// fetchFromOriginOnly is like fetch, but makes its own connection, and never falls back to a copy.
func (t *Transport) fetchFromOriginOnly(r *http.Request, cached *cache.Entry) (*http.Response, error) {
	a := t.dialer.connect(r.Context(), addressOf(r.URL))
	conn, err := a.wait(r.Context(), dialTimeout)
	if err != nil {
		a.abandon()
		return nil, err
	}
	return t.fetch(r, conn, a.privateAddress(), cached)
}

// head forwards a HEAD request. It removes the cached copy if the response shows that the copy is
// out of date (RFC 9111, 4.3.5).
func (t *Transport) head(r *http.Request, conn net.Conn, cached *cache.Entry) (*http.Response, error) {
	response, err := t.exchange(r, conn)
	if err == nil && cached != nil && response.StatusCode == http.StatusOK && cached.Differs(response.Header) {
		t.forget(cached.URL)
	}
	return response, err
}

func (t *Transport) renew(r *http.Request, cached, e *cache.Entry, refusal error) (*http.Response, error) {
	response, err := t.serve(r, e)
	if refusal == nil && err == nil {
		refusal = t.Cache.Renew(cached, e)
	}
	t.notStored(r, refusal)
	if refusal != nil || err != nil {
		t.forget(e.URL)
	}
	if err == nil {
		response.Header.Set(SourceField, FromOrigin)
	}
	return response, err
}

// notStored reports why a response was not stored. It does nothing if reason is nil.
func (t *Transport) notStored(r *http.Request, reason error) {
	if reason == nil {
		return
	}
	t.Counters.Add("not_stored", 1)
	if report, ok := r.Context().Value(originOnlyKey{}).(func(error)); ok {
		report(reason)
	}
}

// cacheableRequest returns a copy of r that asks for a whole body, in an encoding that can be
// served to every client. If there is a cached copy, the request is made conditional on that copy.
func cacheableRequest(r *http.Request, cached *cache.Entry) *http.Request {
	out := r.Clone(r.Context())
	out.Header.Set("Accept-Encoding", "identity")
	if cache.Accepts(r.Header, "gzip") {
		out.Header.Set("Accept-Encoding", "gzip")
	}
	for condition, validator := range map[string]string{"If-None-Match": "Etag", "If-Modified-Since": "Last-Modified"} {
		out.Header.Del(condition)
		if cached != nil && cached.Header.Get(validator) != "" {
			out.Header.Set(condition, cached.Header.Get(validator))
		}
	}
	return out
}

var fieldsNotStored = []string{
	"Age", "Connection", "Content-Length", "Keep-Alive", "Proxy-Authenticate", "Proxy-Authentication-Info",
	"Proxy-Connection", "Te", "Trailer", "Transfer-Encoding", "Upgrade", SourceField,
}

// updateEntry sets the header fields, date and age of e from a response.
func updateEntry(e *cache.Entry, r *http.Request, response *http.Response, delay time.Duration) {
	fields := response.Header.Clone()
	for _, name := range slices.Concat(fieldsNotStored, strings.Split(strings.Join(fields["Connection"], ","), ",")) {
		fields.Del(strings.TrimSpace(name))
	}
	if response.StatusCode == http.StatusNotModified {
		// Keep the stored values of these fields. They describe the stored body, which may be
		// compressed and so have a weak tag.
		fields.Del("Content-Encoding")
		fields.Del("Etag")
	}
	date, err := http.ParseTime(fields.Get("Date"))
	if err != nil {
		date = time.Now()
		fields.Set("Date", date.UTC().Format(http.TimeFormat))
	}
	e.Header = e.Header.Clone()
	maps.Copy(e.Header, fields)
	e.Date = date.UnixMilli()
	e.AgeIsEstimate = false
	e.Variant = cache.Variant(r.Header, e.Header)
	age, _, _ := strings.Cut(response.Header.Get("Age"), ",")
	e.SetAge(cache.Seconds(strings.TrimSpace(age)) + delay)
}
