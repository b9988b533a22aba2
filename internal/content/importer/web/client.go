// Package web reads a repository's files from any static web server, and copes
// with what servers, proxies and networks do to them. It verifies nothing, and
// knows no store.
package web

import (
	"context"
	"errors"
	"net"
	"net/http"
	"net/url"
	"time"

	"broadside/internal/version"
)

const (
	connectPatience = 10 * time.Second
	// A server has this long for an answer, and then for each step of its body.
	patience = 20 * time.Second
	step     = 16 << 10

	// maxTries is how many requests in a row may bring less than a step.
	maxTries = 4
	// maxFailed is how many files in a row may fail before the server is blamed.
	maxFailed      = 10
	maxRedirects   = 10
	maxHeaderBytes = 64 << 10
)

// A Client reads one repository during one import, for one goroutine.
type Client struct {
	ctx       context.Context
	base      *url.URL
	transport *http.Transport

	answered bool // the server has been there, so a failure is worth another try
	noRanges bool // its answers to range requests are of no use
	failed   int  // files in a row
}

// New returns a client of the repository at base, from Parse. Its reads end when
// ctx does.
func New(ctx context.Context, base *url.URL) *Client {
	return &Client{ctx: ctx, base: base, transport: &http.Transport{
		Proxy:                  http.ProxyFromEnvironment,
		OnProxyConnectResponse: proxyRefusal,
		DialContext:            (&net.Dialer{Timeout: connectPatience}).DialContext,
		TLSHandshakeTimeout:    patience,
		DisableCompression:     true,
		MaxResponseHeaderBytes: maxHeaderBytes,
		MaxIdleConns:           maxRedirects,
	}}
}

// Close ends the connections that were kept alive.
func (c *Client) Close() error {
	c.transport.CloseIdleConnections()
	return nil
}

func (c *Client) get(ctx context.Context, name string, header http.Header) (*http.Response, error) {
	address := c.base.JoinPath(name)
	address.User = nil // so that no error has it
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address.String(), nil)
	if err != nil {
		return nil, err
	}
	request.Header = header
	header.Set("User-Agent", "broadside/"+version.String())
	header.Set("Accept-Encoding", "identity")
	if user := c.base.User; user != nil {
		password, _ := user.Password()
		request.SetBasicAuth(user.Username(), password)
	}
	return (&http.Client{Transport: c.transport, CheckRedirect: redirect}).Do(request)
}

// redirect lets the secrets in an address go only to its own server, and never
// from https to http.
func redirect(next *http.Request, via []*http.Request) error {
	if len(via) >= maxRedirects {
		return &Error{Cause: "the server redirects in a circle", Hint: hintAddress}
	}
	from, to := via[0].URL, next.URL
	same := to.Scheme == from.Scheme && to.Host == from.Host
	upgraded := from.Scheme == "http" && to.Scheme == "https" && to.Hostname() == from.Hostname()
	if !same && !upgraded {
		next.Header.Del("Authorization")
	}
	next.Header.Del("Referer")
	return nil
}

// backOff takes the error of the latest of so many fruitless tries. It returns
// nil once it is time for another, and otherwise the error to give up with.
func (c *Client) backOff(cause error, tries int) error {
	if c.ctx.Err() != nil {
		return context.Cause(c.ctx)
	}
	if errors.Is(cause, ErrUnchanged) {
		return cause
	}
	e := c.explain(cause)
	if !e.transient || !c.answered || tries >= maxTries || e.RetryAfter > patience {
		if e.OneFile && e.Kind == Failed {
			c.failed++
			e.OneFile = c.failed < maxFailed
		}
		return e
	}
	select {
	case <-time.After(max(time.Duration(tries-1)*time.Second, e.RetryAfter)):
		return nil
	case <-c.ctx.Done():
		return context.Cause(c.ctx)
	}
}
