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

var errNobody = errors.New("no neighbour has it")

func nobody(context.Context, group.Want) (*cache.Entry, error) { return nil, errNobody }

func newSwitch(t *testing.T) *Switch {
	c := cache.New(t.TempDir(), 1e6, mode.Disks{})
	must.NoError(t, c.Load(nil))
	return &Switch{Cache: c, Ask: nobody, Policy: Policy{"127.0.0.1/32"}, Counters: &mode.Counters{}}
}

// A bench is a proxy and its origin, on loopback.
type bench struct {
	*testing.T
	*Switch
	origin *httptest.Server
	client *http.Transport
}

func newBench(t *testing.T, origin http.HandlerFunc) bench {
	b := bench{T: t, Switch: newSwitch(t), origin: httptest.NewUnstartedServer(origin)}
	b.origin.Config.DisableGeneralOptionsHandler = true
	b.origin.Start()
	t.Cleanup(b.origin.Close)
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must.NoError(t, err)
	go func() { _ = b.Serve(t.Context(), l, netip.Prefix{}) }()
	b.client = &http.Transport{Proxy: http.ProxyURL(&url.URL{Scheme: "http", Host: l.Addr().String()})}
	return b
}

// expect takes the status, the source and a part of the body, and then fields and their values in turn.
func (b bench) expect(method, path string, status int, source, content string, fields ...string) http.Header {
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

// plant stores a neighbour's copy.
func plant(t *testing.T, s *Switch, url string, status int, h http.Header) *cache.Entry {
	e := &cache.Entry{Meta: cache.Meta{URL: url, Status: status, Header: h}, Neighbour: "mac"}
	e.Begin(time.Minute)
	spool, err := s.Cache.Spool()
	must.NoError(t, err)
	must.NoError(t, spool.Commit(e))
	return e
}

func TestValidationInvalidationAndStaleCopies(t *testing.T) {
	var bodies atomic.Int32
	b := newBench(t, func(w http.ResponseWriter, r *http.Request) {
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
	b := newBench(t, func(w http.ResponseWriter, r *http.Request) { fmt.Fprintf(w, "whole%q", r.Header["If-Modified-Since"]) })
	h := http.Header{"Cache-Control": {"max-age=999"}, "Last-Modified": {"Sun, 01 Jan 2040 00:00:00 GMT"}}
	plant(t, b.Switch, b.origin.URL+"/a", 200, h)
	plant(t, b.Switch, b.origin.URL+"/b", 200, h)
	plant(t, b.Switch, b.origin.URL+"/c", 301, http.Header{"Location": {"http://127.0.0.2/"}})
	b.expect("GET", "/a", 200, FromOrigin, "whole[]")
	b.origin.Close()
	if got := b.expect("GET", "/b", 200, FromNeighbour+"mac", ""); got.Get("Cache-Control") != "no-store" || got.Get("Last-Modified") != "" || cache.Seconds(got.Get("Age")) < time.Minute {
		t.Error(got)
	}
	b.expect("GET", "/c", 504, "", "No neighbour")
}

func TestBodyThatBreaksOffOrIsTooLargeIsNotStored(t *testing.T) {
	b := newBench(t, func(w http.ResponseWriter, r *http.Request) {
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

func TestGuestsReachNeitherTheDeviceNorAStrangerTheProxy(t *testing.T) {
	b := newBench(t, func(http.ResponseWriter, *http.Request) { t.Error("the origin was reached") })
	forward := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, err := b.RoundTrip(r) //nolint:bodyclose // there is none
		explain(w, r, err)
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
	// Package net makes its own channels at the first look-up, and they must be outside the bubble.
	first := &net.Resolver{PreferGo: true, Dial: func(context.Context, string, string) (net.Conn, error) { return nil, net.ErrClosed }}
	_, _ = first.LookupHost(t.Context(), "a.example")
	synctest.Test(t, func(t *testing.T) {
		s := newSwitch(t)
		s.reach.resolver = hanging
		s.Ask = func(_ context.Context, want group.Want) (*cache.Entry, error) {
			if strings.HasSuffix(want.URL, "/held") {
				return plant(t, s, want.URL, 200, http.Header{}), nil
			}
			time.Sleep(1350 * time.Millisecond)
			return nil, errNobody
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
	b := newBench(t, func(http.ResponseWriter, *http.Request) { time.Sleep(hopeful.page + 100*time.Millisecond) })
	plant(t, b.Switch, b.origin.URL+"/", 200, http.Header{})
	b.expect("GET", "/", 200, FromOrigin, "")

	// One that is slow to connect is awaited for longer the next time, whatever became of others.
	b.reach.note("slow:80", 4*time.Second)
	b.reach.note("dead:80", -1)
	if p, _ := b.reach.enter("slow:80"); p.alone <= 4*time.Second || p.page <= 4*time.Second {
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
	if !policy.Wants(stored) || (Policy{}).Wants(stored) {
		t.Error("a copy outlasts its origin's place in the list")
	}
}

func TestNeighboursRedirectCannotReachAPrivateAddressByAPublicName(t *testing.T) {
	b := newBench(t, func(http.ResponseWriter, *http.Request) {})
	ctx := context.WithValue(t.Context(), luredKey{}, func(netip.Addr) bool { return false })
	if _, err := b.reach.connect(ctx, b.origin.Listener.Addr().String()).wait(ctx, time.Minute); !errors.Is(err, errLured) {
		t.Error(err)
	}
}

func TestOriginIsJudgedByItsAddressNotItsName(t *testing.T) {
	b := newBench(t, func(http.ResponseWriter, *http.Request) {})
	b.Policy = Policy{"other.example"}
	b.origin.URL = strings.Replace(b.origin.URL, "127.0.0.1", "localhost", 1)
	b.expect("GET", "/", 200, FromOrigin, "")
	if len(b.Cache.List()) > 0 {
		t.Error("it is stored")
	}
}

func TestWhatWasPrivateOnlineIsNotSpokenOffline(t *testing.T) {
	b := newBench(t, func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("Cache-Control", "private") })
	b.expect("GET", "/video", 200, FromOrigin, "", "Range", "bytes=0-")
	for i := range maxSecrets {
		b.secrets.note(fmt.Sprint(i), true)
	}
	b.origin.Close()
	b.expect("GET", "/video", 504, "", "were not asked")

	b = newBench(t, func(http.ResponseWriter, *http.Request) {})
	intranet, err := http.NewRequestWithContext(t.Context(), "GET", "http://wiki.example.org/page", nil)
	must.NoError(t, err)
	must.NoError(t, b.mayAsk(intranet, &attempt{}))
	conn, err := net.Dial("tcp", b.origin.Listener.Addr().String())
	must.NoError(t, err)
	response, err := b.fetch(intranet, conn, netip.MustParseAddr("10.0.0.7"), nil)
	must.NoError(t, err)
	must.NoError(t, response.Body.Close())
	if b.mayAsk(intranet, &attempt{}) == nil {
		t.Error("a host that had a private address would be named on the air")
	}
}
