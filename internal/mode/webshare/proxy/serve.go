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

// SourceField is in every response, with one of these values. A neighbour's MAC address follows the last.
const (
	SourceField   = "Broadside-Source"
	FromOrigin    = "origin"
	FromCache     = "cache"
	FromNeighbour = "neighbour "
)

// maxUnpacked bounds what a small gzip body can become.
const maxUnpacked = 1 << 30

// Source returns the value of SourceField for a copy.
func Source(e *cache.Entry) string {
	if e.Neighbour == "" {
		return FromCache
	}
	return FromNeighbour + e.Neighbour
}

// serve makes the response from a copy.
func (s *Switch) serve(r *http.Request, e *cache.Entry) (*http.Response, error) {
	body, err := s.Cache.Open(e)
	if err != nil {
		return nil, fmt.Errorf("read the cache: %w", err)
	}
	h := e.Header.Clone()
	response := &http.Response{StatusCode: e.Status, Header: h, Body: body, ContentLength: e.Size, Request: r}
	h.Set(SourceField, Source(e))
	h.Set("Age", strconv.FormatInt(int64(e.Age()/time.Second), 10))
	h.Set("Content-Length", strconv.FormatInt(e.Size, 10))
	if e.Neighbour == "" {
		s.Counters.Add("from_cache", 1)
	} else {
		s.Counters.Add("from_neighbour", 1)
		// A browser must neither keep it, nor later have the origin vouch for it by its date.
		h.Set("Cache-Control", "no-store")
		h.Del("Expires")
		h.Del("Last-Modified")
	}
	if e.Coding() == "gzip" && !cache.Accepts(r.Header, "gzip") {
		return unpack(response)
	}
	if e.Neighbour == "" && e.NotModified(r.Header) {
		response.StatusCode, response.Body, response.ContentLength = http.StatusNotModified, http.NoBody, 0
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
	response.ContentLength, response.Body = -1, struct {
		io.Reader
		io.Closer
	}{http.MaxBytesReader(nil, plain, maxUnpacked), response.Body}
	return response, nil
}
