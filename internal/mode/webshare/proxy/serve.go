package proxy

import (
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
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

const (
	via          = "1.1 broadside"
	maxRedirects = 10
	// maxUnpacked bounds what a small gzip body can become.
	maxUnpacked = 1 << 30
)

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
	if tag := h.Get("Etag"); tag != "" && tag == r.Header.Get("If-None-Match") && e.Status == http.StatusOK {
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

// ParseURL takes those that a Switch can fetch.
func ParseURL(text string) (*url.URL, error) {
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" {
		return nil, fmt.Errorf("%q is not a URL that starts with http:// or https://", text)
	}
	u.RawQuery = strings.ReplaceAll(u.RawQuery, " ", "%20")
	return u, nil
}

// Get follows redirects, each of which is stored and judged by itself. Whatever a
// neighbour's redirect leads to is marked as that neighbour's.
func (s *Switch) Get(ctx context.Context, address string, header http.Header) (*http.Response, error) {
	mark := ""
	for range maxRedirects {
		u, err := ParseURL(address)
		if err != nil {
			return nil, err
		}
		r := (&http.Request{Method: http.MethodGet, URL: u, Header: header}).WithContext(ctx)
		if mark != "" && !s.Policy.allowsName(hostOf(u)) {
			return nil, errLured
		} else if mark != "" {
			r = r.WithContext(context.WithValue(ctx, luredKey{}, func(private netip.Addr) bool { return s.Policy.allows(hostOf(u), private) }))
		}
		response, err := s.RoundTrip(r)
		if err != nil {
			return nil, err
		}
		if source := response.Header.Get(SourceField); strings.HasPrefix(source, FromNeighbour) {
			mark = source
		} else if mark != "" {
			response.Header.Set(SourceField, mark)
		}
		next, err := response.Location()
		if err != nil || !slices.Contains([]int{301, 302, 303, 307, 308}, response.StatusCode) {
			return response, nil //nolint:nilerr // it has no Location
		}
		_, _ = io.CopyN(io.Discard, response.Body, 64<<10) // so that it is stored
		_ = response.Body.Close()
		address = next.String()
	}
	return nil, fmt.Errorf("it redirects over %d times", maxRedirects)
}

// Refresh has the origin validate or replace a copy. It returns why the URL cannot be
// shared, or else err if the origin could not be reached.
func (s *Switch) Refresh(ctx context.Context, address string, header http.Header) (unshared, err error) {
	header = header.Clone()
	header.Set("Cache-Control", "max-age=0")
	response, err := s.Get(context.WithValue(ctx, onlineKey{}, func(why error) { unshared = why }), address, header)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	for buf := make([]byte, 32<<10); unshared == nil && err == nil; {
		_, err = response.Body.Read(buf)
	}
	switch {
	case response.StatusCode >= http.StatusInternalServerError:
		return nil, fmt.Errorf("its status is %d", response.StatusCode)
	case response.StatusCode >= http.StatusBadRequest:
		return fmt.Errorf("its status is %d", response.StatusCode), nil
	case unshared != nil:
		return unshared, nil
	case !errors.Is(err, io.EOF):
		return nil, err
	case cache.Control(response.Header).Has("no-cache"):
		return errors.New("it is marked no-cache"), nil
	}
	return nil, nil
}
