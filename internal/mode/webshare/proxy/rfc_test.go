package proxy

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"broadside/internal/test/must"
)

// The tests in this file follow RFC 9110, 9111 and 9112, by section.

// sendRaw sends a request to the proxy exactly as it is written, except that "URL" is replaced by
// the origin's URL.
func (b fixture) sendRaw(request string) (*http.Response, string) {
	b.Helper()
	proxy, err := b.client.Proxy(nil)
	must.NoError(b.T, err)
	conn, err := net.Dial("tcp", proxy.Host)
	must.NoError(b.T, err)
	defer conn.Close()
	_, err = io.WriteString(conn, strings.Replace(request, "URL", b.origin.URL, 1)+"\r\nHost: other.example\r\n\r\n")
	must.NoError(b.T, err)
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	must.NoError(b.T, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	must.NoError(b.T, err)
	return response, string(body)
}

func TestWhatIsForwarded(t *testing.T) {
	b := newFixture(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Host == "other.example" || r.Header.Get("X-Hop")+r.Header.Get("Proxy-Authorization")+r.Header.Get("Keep-Alive") != "" {
			t.Errorf("%s has got %v", r.Host, r.Header)
		}
		fmt.Fprintf(w, "%s %s %s", r.RequestURI, r.Header["Via"], r.Header["Max-Forwards"])
	})
	for request, want := range map[string]string{
		// 9110, 7.6.1 and 9112, 3.2.2
		"GET URL/a HTTP/1.1\r\nConnection: X-Hop\r\nX-Hop: 1\r\nProxy-Authorization: x\r\nKeep-Alive: 1": "200 /a [1.1 broadside] []",
		// 9110, 7.6.2
		"OPTIONS URL/a HTTP/1.1\r\nMax-Forwards: 2": "200 /a [1.1 broadside] [1]",
		"TRACE URL/a HTTP/1.1\r\nMax-Forwards: 1":   "200 /a [1.1 broadside] [0]",
		"OPTIONS URL/a HTTP/1.1\r\nMax-Forwards: 0": "204 ",
		"TRACE URL/a HTTP/1.1\r\nMax-Forwards: 0":   "501 ",
		"GET URL/b HTTP/1.1\r\nMax-Forwards: 0":     "200 /b [1.1 broadside] [0]",
		// 9110, 7.6.3
		"GET URL/c HTTP/1.0\r\nVia: 1.1 first": "200 /c [1.1 first 1.0 broadside] []",
		// 9110, 7.7: a byte that is not allowed in a URL is escaped, and nothing else changes.
		"GET URL/d%2Fe|%41/../f?g;|%zz HTTP/1.1": "200 /d%2Fe%7C%41/../f?g;|%zz ",
		// 9112, 3.2.4
		"OPTIONS URL HTTP/1.1": "200 * ",
		// 9110, 9.3.6
		"CONNECT 127.0.0.1 HTTP/1.1":       "400 ",
		"CONNECT 127.0.0.1:0 HTTP/1.1":     "400 ",
		"CONNECT 127.0.0.1:65536 HTTP/1.1": "400 ",
	} {
		response, body := b.sendRaw(request) //nolint:bodyclose // sendRaw has closed it
		if got := fmt.Sprint(response.StatusCode, " ", body); !strings.HasPrefix(got, want) {
			t.Errorf("%q: got %.60q, want %q", request, got, want)
		}
	}
}

// 9110, 7.7: if the origin gives no content type, the proxy must not guess one.
func TestNoContentTypeIsMadeUp(t *testing.T) {
	b := newFixture(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header()["Content-Type"] = nil
		w.Header().Set("Cache-Control", "max-age=999")
		fmt.Fprint(w, "<html>")
	})
	for _, source := range []string{FromOrigin, FromCache} {
		if h := b.expect("GET", "/", 200, source, "<html>"); h["Content-Type"] != nil || h.Get("Via") != "1.1 broadside" {
			t.Errorf("from the %s: %v", source, h)
		}
	}
}

// 9111, 4.3.2
func TestClientsConditionsAreAnsweredFromTheCache(t *testing.T) {
	const before, changed = "Sat, 01 Jan 2000 00:00:00 GMT", "Sun, 02 Jan 2000 00:00:00 GMT"
	b := newFixture(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=999")
		w.Header().Set("Etag", `"a,b"`)
		w.Header().Set("Last-Modified", changed)
	})
	b.expect("GET", "/", 200, FromOrigin, "")
	for tags, status := range map[string]int{`W/"a,b"`: 304, `"c", "a,b"`: 304, "*": 304, `"A,B"`: 200, `"a"`: 200} {
		b.expect("GET", "/", status, FromCache, "", "If-None-Match", tags, "If-Modified-Since", changed)
	}
	for date, status := range map[string]int{changed: 304, before: 200, "never": 200} {
		b.expect("GET", "/", status, FromCache, "", "If-Modified-Since", date)
	}
	// The dates of a neighbour's copy cannot be trusted, so they never give a 304.
	storeNeighbourCopy(t, b.Transport, b.origin.URL+"/theirs", 200, http.Header{"Last-Modified": {before}, "Date": {before}})
	b.origin.Close()
	b.expect("GET", "/theirs", 200, FromNeighbour+"mac", "", "If-Modified-Since", changed)
}

// newEditions starts an origin whose ETag is a version number that the test can change. It answers
// every conditional request with a 304.
func newEditions(t *testing.T, control string) (fixture, *atomic.Int32) {
	edition := new(atomic.Int32)
	return newFixture(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", control)
		if tag := fmt.Sprintf(`"%d"`, edition.Load()); r.Header.Get("If-None-Match") != "" {
			w.Header().Set("Etag", tag)
			w.WriteHeader(http.StatusNotModified)
		} else {
			w.Header().Set("Etag", "W/"+tag) // a weak tag, as from a server that compresses
			fmt.Fprint(w, "edition ", edition.Load())
		}
	}), edition
}

// 9111, 4.3.4
func TestNotModifiedRenewsOnlyTheCopyThatItNames(t *testing.T) {
	b, edition := newEditions(t, "max-age=0")
	b.expect("GET", "/", 200, FromOrigin, "edition 0")
	if tag := b.expect("GET", "/", 200, FromOrigin, "edition 0").Get("Etag"); tag != `W/"0"` || b.Counters.Snapshot()["from_origin"] != 2 {
		t.Errorf("%s after %v", tag, b.Counters.Snapshot())
	}
	edition.Store(1)
	b.expect("GET", "/", 200, FromOrigin, "edition 1")
}

// 9111, 4.3.5
func TestHeadThatShowsAChangeRemovesTheCopy(t *testing.T) {
	b, edition := newEditions(t, "max-age=999")
	b.expect("GET", "/", 200, FromOrigin, "edition 0")
	b.expect("HEAD", "/", 200, FromOrigin, "", "Cache-Control", "no-cache")
	b.expect("GET", "/", 200, FromCache, "edition 0")
	edition.Store(1)
	b.expect("HEAD", "/", 200, FromOrigin, "", "Cache-Control", "no-cache")
	b.expect("GET", "/", 200, FromOrigin, "edition 1")
}

// 9111, 5.1
func TestFirstAgeCounts(t *testing.T) {
	b := newFixture(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=999")
		w.Header().Set("Age", "1000 , 0")
	})
	b.expect("GET", "/", 200, FromOrigin, "")
	b.expect("GET", "/", 200, FromOrigin, "")
}

func TestGetFollowsTenRedirects(t *testing.T) {
	b := newFixture(t, func(w http.ResponseWriter, r *http.Request) {
		if left, _ := strconv.Atoi(r.URL.Path[1:]); left > 0 {
			http.Redirect(w, r, fmt.Sprint("/", left-1), http.StatusFound)
		}
	})
	for path, arrives := range map[string]bool{"/10": true, "/11": false} {
		response, err := b.Get(t.Context(), b.origin.URL+path, http.Header{})
		if (err == nil) != arrives {
			t.Errorf("%s: %v", path, err)
		} else if arrives {
			must.NoError(t, response.Body.Close())
		}
	}
}
