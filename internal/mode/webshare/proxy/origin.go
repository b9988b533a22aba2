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

// answerPatience is for an origin that has taken the connection, and so is there.
const answerPatience = time.Minute

// exchange sends one request on conn, which it closes with the response.
func (s *Switch) exchange(r *http.Request, conn net.Conn) (*http.Response, error) {
	transport := &http.Transport{
		DialContext:       func(context.Context, string, string) (net.Conn, error) { return watched{conn}, nil },
		DisableKeepAlives: true, DisableCompression: true, MaxResponseHeaderBytes: 64 << 10,
		TLSHandshakeTimeout: dialPatience, ResponseHeaderTimeout: answerPatience,
	}
	r = r.Clone(r.Context())
	if user := r.URL.User; user != nil {
		password, _ := user.Password()
		r.SetBasicAuth(user.Username(), password)
	}
	response, err := transport.RoundTrip(r)
	if err != nil {
		_ = conn.Close() // if the transport has not
		return nil, err
	}
	s.Counters.Add("from_origin", 1)
	if cache.Confidential(response.Header) {
		s.secrets.note(cache.Key(r.URL), true)
	}
	response.Header.Set(SourceField, FromOrigin)
	return response, nil
}

// pass is for a request that only the origin can answer.
func (s *Switch) pass(r *http.Request) (*http.Response, error) {
	conn, err := s.dial(r.Context(), addressOf(r.URL), "the neighbours can only answer a plain GET")
	if err != nil {
		return nil, err
	}
	response, err := s.exchange(r, conn)
	safe := slices.Contains([]string{http.MethodGet, http.MethodHead, http.MethodOptions, http.MethodTrace}, r.Method)
	if err != nil || safe || response.StatusCode >= http.StatusBadRequest {
		return response, err
	}
	// RFC 9111, 4.4. A field that is absent gives the request's own URL.
	for _, reference := range []string{"", response.Header.Get("Location"), response.Header.Get("Content-Location")} {
		if u, err := r.URL.Parse(reference); err == nil && u.Scheme == r.URL.Scheme && strings.EqualFold(addressOf(u), addressOf(r.URL)) {
			s.forget(cache.Key(u))
		}
	}
	return response, nil
}

func (s *Switch) dial(ctx context.Context, to, whyNotNeighbours string) (net.Conn, error) {
	a := s.reach.connect(ctx, to)
	conn, err := a.wait(ctx, a.tunnel)
	if err == nil {
		return conn, nil
	}
	a.abandon()
	if errors.Is(err, errForbidden) {
		return nil, errForbidden
	}
	return nil, &Unavailable{err, errors.New(whyNotNeighbours)}
}

func (s *Switch) forget(key string) {
	if s.Cache.Remove(key) != nil {
		s.Counters.Add("cache_failed", 1)
	}
}

// fetch asks the origin, and stores what may be shared. own is a copy to validate, or nil.
func (s *Switch) fetch(r *http.Request, conn net.Conn, private netip.Addr, own *cache.Entry) (*http.Response, error) {
	s.secrets.note(hostOf(r.URL), !s.Policy.allows(hostOf(r.URL), private))
	partial := r.Header.Get("Range")+r.Header.Get("If-Match")+r.Header.Get("If-Unmodified-Since") != ""
	if r.Method == http.MethodHead {
		return s.head(r, conn, own)
	} else if partial || cache.Personal(r) || cache.Control(r.Header).Has("no-store") {
		return s.exchange(r, conn)
	}
	if !s.Policy.allows(hostOf(r.URL), private) {
		s.notStored(r, errors.New("its origin is private, and not in webshare.private_origins"))
		return s.exchange(r, conn)
	}
	start := time.Now()
	response, err := s.exchange(forCache(r, own), conn)
	if err != nil {
		return nil, err
	}
	e := &cache.Entry{Meta: cache.Meta{URL: cache.Key(r.URL), Status: response.StatusCode, Header: http.Header{}}}
	validated := own != nil && response.StatusCode == http.StatusNotModified
	if validated {
		_ = response.Body.Close() // there is none
		if own.Differs(response.Header) {
			s.forget(own.URL)
			return s.fetchAlone(r, nil)
		}
		*e = *own
	}
	e.Private = private
	describe(e, r, response, time.Since(start))
	s.secrets.note(e.URL, cache.Confidential(e.Header))
	refusal := cache.Storable(e.Status, e.Header)
	if validated {
		return s.renew(r, own, e, refusal)
	}
	if e.Status < http.StatusInternalServerError && e.Status != http.StatusTooManyRequests && refusal != nil {
		s.forget(e.URL)
	}
	if refusal == nil {
		refusal = s.record(r, response, e)
	}
	s.notStored(r, refusal)
	return response, nil
}

// fetchAlone is fetch with a connection of its own, and no recourse to a copy.
func (s *Switch) fetchAlone(r *http.Request, own *cache.Entry) (*http.Response, error) {
	a := s.reach.connect(r.Context(), addressOf(r.URL))
	conn, err := a.wait(r.Context(), dialPatience)
	if err != nil {
		a.abandon()
		return nil, err
	}
	return s.fetch(r, conn, a.privateAddress(), own)
}

// head removes a copy that the origin's answer shows to be out of date (RFC 9111, 4.3.5).
func (s *Switch) head(r *http.Request, conn net.Conn, own *cache.Entry) (*http.Response, error) {
	response, err := s.exchange(r, conn)
	if err == nil && own != nil && response.StatusCode == http.StatusOK && own.Differs(response.Header) {
		s.forget(own.URL)
	}
	return response, err
}

func (s *Switch) renew(r *http.Request, own, e *cache.Entry, refusal error) (*http.Response, error) {
	response, err := s.serve(r, e)
	if refusal == nil && err == nil {
		refusal = s.Cache.Renew(own, e)
	}
	s.notStored(r, refusal)
	if refusal != nil || err != nil {
		s.forget(e.URL)
	}
	if err == nil {
		response.Header.Set(SourceField, FromOrigin)
	}
	return response, err
}

// notStored takes nil for a response that is.
func (s *Switch) notStored(r *http.Request, why error) {
	if why == nil {
		return
	}
	s.Counters.Add("not_stored", 1)
	if tell, ok := r.Context().Value(onlineKey{}).(func(error)); ok {
		tell(why)
	}
}

// forCache asks for a whole body that every client can be given, unless own is still good.
func forCache(r *http.Request, own *cache.Entry) *http.Request {
	out := r.Clone(r.Context())
	out.Header.Set("Accept-Encoding", "identity")
	if cache.Accepts(r.Header, "gzip") {
		out.Header.Set("Accept-Encoding", "gzip")
	}
	for condition, validator := range map[string]string{"If-None-Match": "Etag", "If-Modified-Since": "Last-Modified"} {
		out.Header.Del(condition)
		if own != nil && own.Header.Get(validator) != "" {
			out.Header.Set(condition, own.Header.Get(validator))
		}
	}
	return out
}

var notKept = []string{
	"Age", "Connection", "Content-Length", "Keep-Alive", "Proxy-Authenticate", "Proxy-Authentication-Info",
	"Proxy-Connection", "Te", "Trailer", "Transfer-Encoding", "Upgrade", SourceField,
}

// describe gives e the fields, date and age of a response.
func describe(e *cache.Entry, r *http.Request, response *http.Response, delay time.Duration) {
	fields := response.Header.Clone()
	for _, name := range slices.Concat(notKept, strings.Split(strings.Join(fields["Connection"], ","), ",")) {
		fields.Del(strings.TrimSpace(name))
	}
	if response.StatusCode == http.StatusNotModified {
		// These describe the stored body, which may be compressed and so have a weak tag.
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
	e.Date, e.Unsure, e.Variant = date.UnixMilli(), false, cache.Variant(r.Header, e.Header)
	age, _, _ := strings.Cut(response.Header.Get("Age"), ",")
	e.Begin(cache.Seconds(strings.TrimSpace(age)) + delay)
}
