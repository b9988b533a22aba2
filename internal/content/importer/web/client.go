// Package web reads a repository's files from any static web server. It handles the ways in which
// servers, proxies and networks change or interrupt a transfer. It does not verify the content, and
// never touches a store.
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
	connectTimeout = 10 * time.Second
	// A server has stallTimeout to start its answer, and then the same time again for every
	// minProgress bytes of the body.
	stallTimeout = 20 * time.Second
	minProgress  = 16 << 10

	// maxTries is how many requests in a row may each deliver less than minProgress bytes.
	maxTries = 4
	// maxFailed is how many files in a row may fail before the whole server is considered broken.
	maxFailed      = 10
	maxRedirects   = 10
	maxHeaderBytes = 64 << 10
)

// A Client reads one repository during one import. It is not safe for concurrent use.
type Client struct {
	ctx       context.Context
	base      *url.URL
	transport *http.Transport

	answered bool // the server has answered before, so a failure is worth another try
	noRanges bool // the server's answers to range requests are unusable
	failed   int  // how many files in a row have failed
}

// New returns a client for the repository at base, which must come from Parse. Its reads fail once
// ctx ends.
func New(ctx context.Context, base *url.URL) *Client {
	return &Client{ctx: ctx, base: base, transport: &http.Transport{
		Proxy:                  http.ProxyFromEnvironment,
		OnProxyConnectResponse: checkProxyResponse,
		DialContext:            (&net.Dialer{Timeout: connectTimeout}).DialContext,
		TLSHandshakeTimeout:    stallTimeout,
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
	address.User = nil // so that no error message contains the password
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

// redirect checks a redirect. It lets the user and password go only to the original server, and
// never from https to http. It removes the Referer header, which could contain a secret query.
func redirect(next *http.Request, via []*http.Request) error {
	if len(via) >= maxRedirects {
		return &Error{Cause: "the server redirects in a loop", Hint: hintAddress}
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

// waitOrGiveUp handles a failed request. cause is its error, and tries is how many requests in a
// row have failed. If another try makes sense, it waits and returns nil. Otherwise it returns the
// error to give up with, and counts the file as failed if the error concerns only that file.
func (c *Client) waitOrGiveUp(cause error, tries int) error {
	if c.ctx.Err() != nil {
		return context.Cause(c.ctx)
	}
	if errors.Is(cause, ErrUnchanged) {
		return cause
	}
	e := c.explain(cause)
	if !e.transient || !c.answered || tries >= maxTries || e.RetryAfter > stallTimeout {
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
