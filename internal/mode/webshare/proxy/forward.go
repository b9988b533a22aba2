package proxy

import (
	"cmp"
	"fmt"
	"net/http"
	"net/http/httputil"
	"net/url"
	"strconv"
	"strings"
)

// This file implements what RFC 9110 requires of a proxy, apart from removing hop-by-hop fields,
// which httputil.ReverseProxy does. The section numbers are those of that RFC.

// via returns the value of the Via field for a message that arrived in the given version of HTTP
// (7.6.3).
func via(proto string) string { return strings.TrimPrefix(proto, "HTTP/") + " broadside" }

// forwardsLeft returns the value of Max-Forwards, and whether it applies to the request's method
// (7.6.2).
func forwardsLeft(r *http.Request) (left uint64, limited bool) {
	left, err := strconv.ParseUint(r.Header.Get("Max-Forwards"), 10, 64)
	return left, err == nil && (r.Method == http.MethodOptions || r.Method == http.MethodTrace)
}

// answerAsLastHop answers a request that must not be forwarded any further.
func answerAsLastHop(w http.ResponseWriter, r *http.Request) {
	if r.Method == http.MethodOptions {
		w.WriteHeader(http.StatusNoContent)
		return
	}
	page{http.StatusNotImplemented, "This proxy does not answer TRACE", []string{"Max-Forwards is 0."}, ""}.write(w, r)
}

func rewriteRequest(r *httputil.ProxyRequest) {
	u := r.Out.URL
	u.RawQuery = r.In.URL.RawQuery // pass the query on unchanged, including any semicolons
	keepEscapes(u)
	if r.In.Method == http.MethodOptions && u.Path+u.RawQuery == "" {
		u.Path = "*" // RFC 9112, 3.2.4
	}
	if left, limited := forwardsLeft(r.In); limited {
		r.Out.Header.Set("Max-Forwards", strconv.FormatUint(left-1, 10))
	}
	r.Out.Header.Add("Via", via(r.In.Proto))
}

func rewriteResponse(response *http.Response) error {
	response.Header.Add("Via", via(cmp.Or(response.Proto, "1.1"))) // a response from the cache has no Proto
	return nil
}

// keepEscapes escapes the bytes of a path that are not allowed in a URL. If package url found such
// a byte, it would encode the whole path again and turn %2F into a slash (7.7).
func keepEscapes(u *url.URL) {
	var path strings.Builder
	for _, c := range []byte(u.RawPath) {
		if c <= ' ' || c > '~' || strings.IndexByte("\"#<>\\^`{|}", c) >= 0 {
			fmt.Fprintf(&path, "%%%02X", c)
		} else {
			path.WriteByte(c)
		}
	}
	u.RawPath = path.String()
}
