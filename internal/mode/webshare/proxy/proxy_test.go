package proxy

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"broadside/internal/mode"
	"broadside/internal/mode/webshare/cache"
	"broadside/internal/mode/webshare/group"
	"broadside/internal/test/must"
)

var errNotFound = errors.New("no neighbour has it")

func noNeighbours(context.Context, group.Want) (*cache.Entry, error) { return nil, errNotFound }

func newTransport(t *testing.T) *Transport {
	c := cache.New(t.TempDir(), 1e6, mode.Disks{})
	must.NoError(t, c.Load(nil))
	return &Transport{Cache: c, AskNeighbours: noNeighbours, Policy: Policy{"127.0.0.1/32"}, Counters: &mode.Counters{}}
}

// A fixture is a proxy and an origin, both on loopback.
type fixture struct {
	*testing.T
	*Transport
	origin *httptest.Server
	client *http.Transport
}

func newFixture(t *testing.T, origin http.HandlerFunc) fixture {
	b := fixture{T: t, Transport: newTransport(t), origin: httptest.NewUnstartedServer(origin)}
	b.origin.Config.DisableGeneralOptionsHandler = true
	b.origin.Start()
	t.Cleanup(b.origin.Close)
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must.NoError(t, err)
	go func() { _ = b.Serve(t.Context(), l, netip.Prefix{}) }()
	b.client = &http.Transport{Proxy: http.ProxyURL(&url.URL{Scheme: "http", Host: l.Addr().String()})}
	return b
}

// expect makes a request, and checks the status, the source and a part of the body. fields holds
// pairs of a header name and a value to send.
func (b fixture) expect(method, path string, status int, source, content string, fields ...string) http.Header {
	b.Helper()
	r, err := http.NewRequestWithContext(b.Context(), method, b.origin.URL+path, nil)
	must.NoError(b.T, err)
	for ; len(fields) > 0; fields = fields[2:] {
		r.Header.Set(fields[0], fields[1])
	}
	response, err := b.client.RoundTrip(r)
	must.NoError(b.T, err)
	defer response.Body.Close()
	if body, err := io.ReadAll(response.Body); err != nil || response.StatusCode != status || response.Header.Get(SourceField) != source || !strings.Contains(string(body), content) {
		b.Errorf("%s %s: %d %v %s %v", method, path, response.StatusCode, response.Header, body, err)
	}
	return response.Header
}

// storeNeighbourCopy stores a copy that appears to come from a neighbour.
func storeNeighbourCopy(t *testing.T, s *Transport, url string, status int, h http.Header) *cache.Entry {
	e := &cache.Entry{Meta: cache.Meta{URL: url, Status: status, Header: h}, Neighbour: "mac"}
	e.SetAge(time.Minute)
	spool, err := s.Cache.Spool()
	must.NoError(t, err)
	must.NoError(t, spool.Commit(e))
	return e
}

func TestValidationInvalidationAndStaleCopies(t *testing.T) {
	var bodies atomic.Int32
	b := newFixture(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", r.URL.Path[1:])
		w.Header().Set("Vary", "Accept-Language")
		w.Header().Set("Etag", `"1"`)
		if r.Header.Get("If-None-Match") == `"1"` {
			w.WriteHeader(http.StatusNotModified)
			return
		}
		fmt.Fprint(w, "body ", bodies.Add(1), r.URL.RawQuery)
	})
	b.expect("GET", "/max-age=999", 200, FromOrigin, "body 1")
	b.expect("GET", "/max-age=999", 200, FromCache, "body 1")
	b.expect("GET", "/max-age=999", 304, FromCache, "", "If-None-Match", `"1"`)
	b.expect("GET", "/max-age=999", 200, FromOrigin, "body 1", "Cache-Control", "no-cache")
	b.expect("GET", "/max-age=999", 200, FromOrigin, "body 2", "X-Api-Key", "mine")
	b.expect("GET", "/max-age=999", 200, FromCache, "body 1")
	b.expect("POST", "/max-age=999", 200, FromOrigin, "body 3")
	b.expect("GET", "/max-age=999", 200, FromOrigin, "body 4")
	for _, path := range []string{"/max-age=0", "/must-revalidate", "/no-cache", "/private"} {
		b.expect("GET", path+"?a;b", 200, FromOrigin, "a;b")
	}
	b.origin.Close()
	b.expect("GET", "/max-age=0?a;b", 200, FromCache, "body 5")
	b.expect("HEAD", "/max-age=0?a;b", 200, FromCache, "")
	b.expect("GET", "/max-age=0?a;b", 504, "", "No neighbour", "Accept-Language", "cy")
	b.expect("GET", "/must-revalidate?a;b", 504, "", "No neighbour")
	b.expect("GET", "/no-cache?a;b", 504, "", "No neighbour")
	b.expect("GET", "/private?a;b", 504, "", "were not asked")
	b.expect("POST", "/max-age=999", 504, "", "only answer a plain GET")
}

func TestNeighboursCopyIsForOfflineUseAlone(t *testing.T) {
	b := newFixture(t, func(w http.ResponseWriter, r *http.Request) { fmt.Fprintf(w, "whole%q", r.Header["If-Modified-Since"]) })
	h := http.Header{"Cache-Control": {"max-age=999"}, "Last-Modified": {"Sun, 01 Jan 2040 00:00:00 GMT"}}
	storeNeighbourCopy(t, b.Transport, b.origin.URL+"/a", 200, h)
	storeNeighbourCopy(t, b.Transport, b.origin.URL+"/b", 200, h)
	storeNeighbourCopy(t, b.Transport, b.origin.URL+"/c", 301, http.Header{"Location": {"http://127.0.0.2/"}})
	b.expect("GET", "/a", 200, FromOrigin, "whole[]")
	b.origin.Close()
	if got := b.expect("GET", "/b", 200, FromNeighbour+"mac", ""); got.Get("Cache-Control") != "no-store" || got.Get("Last-Modified") != "" || cache.Seconds(got.Get("Age")) < time.Minute {
		t.Error(got)
	}
	b.expect("GET", "/c", 504, "", "No neighbour")
}

func TestBodyThatBreaksOffOrIsTooLargeIsNotStored(t *testing.T) {
	b := newFixture(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/short" {
			w.Header().Set("Content-Length", "3000000")
		}
		fmt.Fprint(w, strings.Repeat("x", 2e6), "end")
	})
	b.expect("GET", "/large", 200, FromOrigin, "xend")
	response, err := b.Get(t.Context(), b.origin.URL+"/short", http.Header{})
	must.NoError(t, err)
	defer response.Body.Close()
	if _, err := io.Copy(io.Discard, response.Body); err == nil || len(b.Cache.List()) > 0 {
		t.Errorf("%v, %v", err, b.Cache.List())
	}
}

func TestProxyRefusesOtherSubnetsAndAccessToTheDevice(t *testing.T) {
	b := newFixture(t, func(http.ResponseWriter, *http.Request) { t.Error("the origin was reached") })
	forward := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, err := b.RoundTrip(r) //nolint:bodyclose // there is no response
		writeErrorPage(w, r, err)
	})
	for client, want := range map[string]string{"192.168.4.9:1": "own or link-local", "192.168.49.9:1": "only its own subnet"} {
		for method, target := range map[string]string{"GET": b.origin.URL, "CONNECT": b.origin.Listener.Addr().String()} {
			w, r := httptest.NewRecorder(), httptest.NewRequest(method, target, nil)
			r.RemoteAddr = client
			b.handle(w, r, netip.MustParsePrefix("192.168.4.1/24"), forward)
			if w.Code != 403 || !strings.Contains(w.Body.String(), want) {
				t.Errorf("%s from %s: %d %s", method, client, w.Code, w.Body)
			}
		}
	}
}

func TestSwitchOverWhileDNSHangs(t *testing.T) {
	hanging := &net.Resolver{PreferGo: true, Dial: func(ctx context.Context, _, _ string) (net.Conn, error) {
		<-ctx.Done()
		return nil, ctx.Err()
	}}
	// Package net creates its channels at the first lookup. They must be created outside the
	// synctest bubble.
	first := &net.Resolver{PreferGo: true, Dial: func(context.Context, string, string) (net.Conn, error) { return nil, net.ErrClosed }}
	_, _ = first.LookupHost(t.Context(), "a.example")
	synctest.Test(t, func(t *testing.T) {
		s := newTransport(t)
		s.dialer.resolver = hanging
		s.AskNeighbours = func(_ context.Context, want group.Want) (*cache.Entry, error) {
			if strings.HasSuffix(want.URL, "/held") {
				return storeNeighbourCopy(t, s, want.URL, 200, http.Header{}), nil
			}
			time.Sleep(1350 * time.Millisecond)
			return nil, errNotFound
		}
		get := func(url string, within time.Duration, found bool) {
			start := time.Now()
			response, err := s.Get(t.Context(), url, http.Header{})
			if err == nil {
				defer response.Body.Close()
			}
			if time.Since(start) > within || found != (err == nil) || !found && !errors.As(err, new(*Unavailable)) {
				t.Errorf("%s: %v after %v", url, err, time.Since(start))
			}
		}
		get("http://a.example/nobody", 2500*time.Millisecond, false)
		get("http://a.example/held", 100*time.Millisecond, true)
		get("http://b.example/held", 100*time.Millisecond, true)
		time.Sleep(time.Minute)
	})
}

func TestSlowOriginIsUsed(t *testing.T) {
	t.Parallel()
	b := newFixture(t, func(http.ResponseWriter, *http.Request) {
		time.Sleep(onlineTimeouts.beforeError + 100*time.Millisecond)
	})
	storeNeighbourCopy(t, b.Transport, b.origin.URL+"/", 200, http.Header{})
	b.expect("GET", "/", 200, FromOrigin, "")

	// An origin that was slow to connect gets longer the next time, even if other origins have
	// failed.
	b.dialer.record("slow:80", 4*time.Second)
	b.dialer.record("dead:80", -1)
	if p, _ := b.dialer.beginAttempt("slow:80"); p.beforeSearch <= 4*time.Second || p.beforeError <= 4*time.Second {
		t.Errorf("%+v", p)
	}
}

func TestWhichHostsArePrivate(t *testing.T) {
	policy := Policy{"depot.lan", "10.1.0.0/16"}
	for want, hosts := range map[bool]string{
		true: "example.org depot.lan 10.1.2.3 203.0.113.1 2001:db8::1 64:ff9b::cb00:7101",
		false: "localhost a.localhost printer nas.local other.lan 127.0.0.1 127.1 0.0.0.0 10.2.0.1 172.16.0.1 192.168.49.2 169.254.1.1 100.64.0.1 " +
			"224.0.0.1 255.255.255.255 ::1 fe80::1%eth0 fd00::1 fec0::1 ::ffff:192.168.0.1 64:ff9b::a00:1",
	} {
		for host := range strings.FieldsSeq(hosts) {
			if policy.allowsName(host) != want {
				t.Errorf("%s: want %v", host, want)
			}
		}
	}
	stored := &cache.Entry{Meta: cache.Meta{URL: "http://example.org/"}, Private: netip.MustParseAddr("10.1.0.9")}
	if !policy.AllowsEntry(stored) || (Policy{}).AllowsEntry(stored) {
		t.Error("a copy is kept although its origin is no longer listed")
	}
}

func TestNeighboursRedirectCannotReachAPrivateAddressByAPublicName(t *testing.T) {
	b := newFixture(t, func(http.ResponseWriter, *http.Request) {})
	ctx := context.WithValue(t.Context(), neighbourRedirectKey{}, func(netip.Addr) bool { return false })
	if _, err := b.dialer.connect(ctx, b.origin.Listener.Addr().String()).wait(ctx, time.Minute); !errors.Is(err, errPrivateRedirect) {
		t.Error(err)
	}
}

func TestOriginIsCheckedByItsAddressNotItsName(t *testing.T) {
	b := newFixture(t, func(http.ResponseWriter, *http.Request) {})
	b.Policy = Policy{"other.example"}
	b.origin.URL = strings.Replace(b.origin.URL, "127.0.0.1", "localhost", 1)
	b.expect("GET", "/", 200, FromOrigin, "")
	if len(b.Cache.List()) > 0 {
		t.Error("it is stored")
	}
}

func TestWhatWasPrivateOnlineIsNotRequestedOffline(t *testing.T) {
	b := newFixture(t, func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("Cache-Control", "private") })
	b.expect("GET", "/video", 200, FromOrigin, "", "Range", "bytes=0-")
	for i := range maxPrivateItems {
		b.privateSet.record(fmt.Sprint(i), true)
	}
	b.origin.Close()
	b.expect("GET", "/video", 504, "", "were not asked")

	b = newFixture(t, func(http.ResponseWriter, *http.Request) {})
	intranet, err := http.NewRequestWithContext(t.Context(), "GET", "http://wiki.example.org/page", nil)
	must.NoError(t, err)
	must.NoError(t, b.checkMayAsk(intranet, &attempt{}))
	conn, err := net.Dial("tcp", b.origin.Listener.Addr().String())
	must.NoError(t, err)
	response, err := b.fetch(intranet, conn, netip.MustParseAddr("10.0.0.7"), nil)
	must.NoError(t, err)
	must.NoError(t, response.Body.Close())
	if b.checkMayAsk(intranet, &attempt{}) == nil {
		t.Error("a host that had a private address would be named on the air")
	}
}
