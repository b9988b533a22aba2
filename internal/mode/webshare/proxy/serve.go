package proxy

import (
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"time"

	"broadside/internal/mode/webshare/cache"
)

// SourceField is the header field that says where a response came from. It has one of the values
// below. FromNeighbour is followed by the neighbour's MAC address.
const (
	SourceField   = "Broadside-Source"
	FromOrigin    = "origin"
	FromCache     = "cache"
	FromNeighbour = "neighbour "
)

// maxUnpacked limits the size of a gzip body after it is decompressed.
const maxUnpacked = 1 << 30

// Source returns the value of SourceField for a copy.
func Source(e *cache.Entry) string {
	if e.Neighbour == "" {
		return FromCache
	}
	return FromNeighbour + e.Neighbour
}

// serve makes a response from a cached copy.
func (t *Transport) serve(r *http.Request, e *cache.Entry) (*http.Response, error) {
	body, err := t.Cache.Open(e)
	if err != nil {
		return nil, fmt.Errorf("read the cache: %w", err)
	}
	h := e.Header.Clone()
	response := &http.Response{StatusCode: e.Status, Header: h, Body: body, ContentLength: e.Size, Request: r}
	h.Set(SourceField, Source(e))
	h.Set("Age", strconv.FormatInt(int64(e.Age()/time.Second), 10))
	h.Set("Content-Length", strconv.FormatInt(e.Size, 10))
	if e.Neighbour == "" {
		t.Counters.Add("from_cache", 1)
	} else {
		t.Counters.Add("from_neighbour", 1)
		// A browser must not cache a neighbour's copy. Nor may it use the copy's date in a later
		// conditional request, which would make the origin seem to confirm the copy.
		h.Set("Cache-Control", "no-store")
		h.Del("Expires")
		h.Del("Last-Modified")
	}
	if e.Coding() == "gzip" && !cache.Accepts(r.Header, "gzip") {
		return unpack(response)
	}
	if e.Neighbour == "" && e.NotModified(r.Header) {
		response.StatusCode = http.StatusNotModified
		response.Body = http.NoBody
		response.ContentLength = 0
		return response, body.Close()
	}
	return response, nil
}

func unpack(response *http.Response) (*http.Response, error) {
	plain, err := gzip.NewReader(response.Body)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("the copy is not the gzip that it claims to be: %w", err), response.Body.Close())
	}
	for _, name := range []string{"Content-Encoding", "Content-Length", "Etag"} {
		response.Header.Del(name)
	}
	response.ContentLength = -1
	response.Body = struct {
		io.Reader
		io.Closer
	}{http.MaxBytesReader(nil, plain, maxUnpacked), response.Body}
	return response, nil
}
