package proxy

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"broadside/internal/mode/webshare/cache"
)

const maxRedirects = 10

// ParseURL takes those that a Switch can fetch.
func ParseURL(text string) (*url.URL, error) {
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" {
		return nil, fmt.Errorf("%q is not a URL that starts with http:// or https://", text)
	}
	u.RawQuery = strings.ReplaceAll(u.RawQuery, " ", "%20")
	keepEscapes(u)
	return u, nil
}

// Get follows redirects, each of which is stored and judged by itself. Whatever a
// neighbour's redirect leads to is marked as that neighbour's.
func (s *Switch) Get(ctx context.Context, address string, header http.Header) (*http.Response, error) {
	mark := ""
	for range 1 + maxRedirects {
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
