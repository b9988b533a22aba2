package status

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/url"
	"syscall"
	"time"

	"broadside/internal/content/pattern"
)

// ErrNoDaemon means that nothing answers on the socket.
var ErrNoDaemon = errors.New("the daemon is not running")

// baseURL starts every request's URL. Its host is never resolved, because the client always
// dials the Unix socket.
const baseURL = "http://broadside"

// A Client talks to the daemon on a socket.
type Client struct {
	Socket string
}

// Status returns the answer to GET /v1/status.
func (c Client) Status(ctx context.Context) (Status, error) {
	return GetJSON[Status](ctx, c, "/v1/status")
}

// Files returns the answer to GET /v1/files.
func (c Client) Files(ctx context.Context) (Files, error) { return GetJSON[Files](ctx, c, "/v1/files") }

// Peers returns the answer to GET /v1/peers.
func (c Client) Peers(ctx context.Context) (Peers, error) { return GetJSON[Peers](ctx, c, "/v1/peers") }

// Subscriptions returns the answer to GET /v1/subscriptions.
func (c Client) Subscriptions(ctx context.Context) (Subscriptions, error) {
	return GetJSON[Subscriptions](ctx, c, "/v1/subscriptions")
}

// Subscribe adds a subscription, with POST /v1/subscriptions.
func (c Client) Subscribe(ctx context.Context, p pattern.Pattern) (Change, error) {
	return call[Change](ctx, c, http.MethodPost, subscriptionPath(p))
}

// Unsubscribe removes a subscription, with DELETE /v1/subscriptions.
func (c Client) Unsubscribe(ctx context.Context, p pattern.Pattern) (Change, error) {
	return call[Change](ctx, c, http.MethodDelete, subscriptionPath(p))
}

func subscriptionPath(p pattern.Pattern) string {
	return "/v1/subscriptions?pattern=" + url.QueryEscape(p.String())
}

// Verify has the daemon check its store, with POST /v1/verify. It calls progress for each
// intermediate result, and returns the final one.
func (c Client) Verify(ctx context.Context, progress func(Verification)) (Verification, error) {
	body, err := c.do(ctx, http.MethodPost, "/v1/verify", http.Header{}, http.StatusOK)
	if err != nil {
		return Verification{}, err
	}
	defer body.Close()
	for lines := json.NewDecoder(body); ; {
		var v Verification
		if err := lines.Decode(&v); err != nil {
			return v, fmt.Errorf("the daemon stopped before it had finished: %w", err)
		}
		if v.Done {
			return v, nil
		}
		progress(v)
	}
}

// Import returns a connection on which the daemon runs Device.Import.
func (c Client) Import(ctx context.Context) (io.ReadWriteCloser, error) {
	header := http.Header{"Connection": {"Upgrade"}, "Upgrade": {importProtocol}}
	body, err := c.do(ctx, http.MethodPost, "/v1/import", header, http.StatusSwitchingProtocols)
	if err != nil {
		return nil, err
	}
	conn, ok := body.(io.ReadWriteCloser)
	if !ok {
		return nil, errors.Join(errors.New("the daemon did not switch protocols"), body.Close())
	}
	return conn, nil
}

// GetJSON sends a GET request for path, and decodes the JSON answer.
func GetJSON[T any](ctx context.Context, c Client, path string) (T, error) {
	return call[T](ctx, c, http.MethodGet, path)
}

func call[T any](ctx context.Context, c Client, method, path string) (value T, err error) {
	body, err := c.do(ctx, method, path, http.Header{}, http.StatusOK)
	if err != nil {
		return value, err
	}
	defer body.Close()
	if err := json.NewDecoder(body).Decode(&value); err != nil {
		return value, fmt.Errorf("read the daemon's answer: %w", err)
	}
	return value, nil
}

func (c Client) do(ctx context.Context, method, path string, header http.Header, wantCode int) (io.ReadCloser, error) {
	request, err := http.NewRequestWithContext(ctx, method, baseURL+path, nil)
	if err != nil {
		return nil, err
	}
	request.Header = header
	timeout := writeTimeout
	if method == http.MethodDelete {
		// There is no timeout, because the daemon may have many files to delete.
		timeout = 0
	}
	response, err := c.send(request, wantCode, timeout)
	if err != nil {
		return nil, err
	}
	return response.Body, nil
}

// Open sends a GET request for path and returns the response undecoded. It has no timeout.
func (c Client) Open(ctx context.Context, path string) (*http.Response, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, baseURL+path, nil)
	if err != nil {
		return nil, err
	}
	return c.send(request, http.StatusOK, 0)
}

// send sends a request, and returns a *RequestError if the answer's status code is not wantCode.
// timeout limits the wait for the answer's header; 0 means no limit.
func (c Client) send(request *http.Request, wantCode int, timeout time.Duration) (*http.Response, error) {
	transport := &http.Transport{
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			conn, err := dial(ctx, c.Socket)
			if err != nil {
				return nil, err
			}
			return newDelayedErrorConn(conn), nil
		},
		DisableKeepAlives:     true,
		ResponseHeaderTimeout: timeout,
	}
	response, err := transport.RoundTrip(request)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ECONNREFUSED) {
		return nil, fmt.Errorf("%w: nothing answers on %s", ErrNoDaemon, c.Socket)
	}
	if errors.Is(err, fs.ErrPermission) {
		return nil, fmt.Errorf("this user may not open %s\nTry sudo, or join the service's group", c.Socket)
	}
	if err != nil {
		return nil, fmt.Errorf("ask the daemon: %w", err)
	}
	if response.StatusCode == wantCode {
		return response, nil
	}
	defer response.Body.Close()
	p := errorBody{Error: response.Status}
	// If the body cannot be decoded, the HTTP status text serves as the reason.
	_ = json.NewDecoder(io.LimitReader(response.Body, maxHeaderBytes)).Decode(&p)
	return nil, &RequestError{response.StatusCode, p.Error}
}

func dial(ctx context.Context, path string) (net.Conn, error) {
	return new(net.Dialer).DialContext(ctx, "unix", path)
}

// A delayedErrorConn delays a write's "broken pipe" or "connection reset" error until the
// connection is closed. The daemon may refuse a request and disconnect before the whole
// request has been sent. Without the delay, net/http would report the write error instead of
// the daemon's reason.
type delayedErrorConn struct {
	net.Conn
	open       context.Context // ends when the connection is closed
	markClosed context.CancelFunc
}

func newDelayedErrorConn(conn net.Conn) delayedErrorConn {
	open, markClosed := context.WithCancel(context.Background())
	return delayedErrorConn{conn, open, markClosed}
}

func (c delayedErrorConn) Write(b []byte) (int, error) {
	n, err := c.Conn.Write(b)
	if errors.Is(err, syscall.EPIPE) || errors.Is(err, syscall.ECONNRESET) {
		<-c.open.Done()
	}
	return n, err
}

func (c delayedErrorConn) Close() error {
	c.markClosed()
	return c.Conn.Close()
}
