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

// ParseURL parses a URL, and returns an error unless it is an http or https URL with a host.
func ParseURL(text string) (*url.URL, error) {
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" {
		return nil, fmt.Errorf("%q is not a URL that starts with http:// or https://", text)
	}
	u.RawQuery = strings.ReplaceAll(u.RawQuery, " ", "%20")
	keepEscapes(u)
	return u, nil
}

// Get fetches a URL and follows redirects. Each redirect is checked and stored separately. If one
// came from a neighbour, the final response is marked as coming from that neighbour too.
func (t *Transport) Get(ctx context.Context, address string, header http.Header) (*http.Response, error) {
	neighbourSource := ""
	for range 1 + maxRedirects {
		u, err := ParseURL(address)
		if err != nil {
			return nil, err
		}
		r := (&http.Request{Method: http.MethodGet, URL: u, Header: header}).WithContext(ctx)
		if neighbourSource != "" && !t.Policy.allowsName(hostOf(u)) {
			return nil, errPrivateRedirect
		} else if neighbourSource != "" {
			r = r.WithContext(context.WithValue(ctx, neighbourRedirectKey{}, func(private netip.Addr) bool { return t.Policy.allows(hostOf(u), private) }))
		}
		response, err := t.RoundTrip(r)
		if err != nil {
			return nil, err
		}
		if source := response.Header.Get(SourceField); strings.HasPrefix(source, FromNeighbour) {
			neighbourSource = source
		} else if neighbourSource != "" {
			response.Header.Set(SourceField, neighbourSource)
		}
		next, err := response.Location()
		if err != nil || !slices.Contains([]int{301, 302, 303, 307, 308}, response.StatusCode) {
			return response, nil //nolint:nilerr // a response without a Location is the final one
		}
		_, _ = io.CopyN(io.Discard, response.Body, 64<<10) // read the body, so that the redirect is stored
		_ = response.Body.Close()
		address = next.String()
	}
	return nil, fmt.Errorf("it redirects over %d times", maxRedirects)
}

// Refresh asks the origin to validate or replace the cached copy of a URL. If the origin could not
// be reached, it returns err. If the URL cannot be shared, it returns the reason as notShared.
func (t *Transport) Refresh(ctx context.Context, address string, header http.Header) (notShared, err error) {
	header = header.Clone()
	header.Set("Cache-Control", "max-age=0")
	response, err := t.Get(context.WithValue(ctx, originOnlyKey{}, func(reason error) { notShared = reason }), address, header)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	for buf := make([]byte, 32<<10); notShared == nil && err == nil; {
		_, err = response.Body.Read(buf)
	}
	switch {
	case response.StatusCode >= http.StatusInternalServerError:
		return nil, fmt.Errorf("its status is %d", response.StatusCode)
	case response.StatusCode >= http.StatusBadRequest:
		return fmt.Errorf("its status is %d", response.StatusCode), nil
	case notShared != nil:
		return notShared, nil
	case !errors.Is(err, io.EOF):
		return nil, err
	case cache.ParseDirectives(response.Header).Has("no-cache"):
		return errors.New("it is marked no-cache"), nil
	}
	return nil, nil
}
