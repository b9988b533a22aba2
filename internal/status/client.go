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

// origin is never looked up.
const origin = "http://broadside"

// A Client talks to the daemon on a socket.
type Client struct {
	Socket string
}

// Status returns GET /v1/status.
func (c Client) Status(ctx context.Context) (Status, error) {
	return Ask[Status](ctx, c, "/v1/status")
}

// Files returns GET /v1/files.
func (c Client) Files(ctx context.Context) (Files, error) { return Ask[Files](ctx, c, "/v1/files") }

// Peers returns GET /v1/peers.
func (c Client) Peers(ctx context.Context) (Peers, error) { return Ask[Peers](ctx, c, "/v1/peers") }

// Subscriptions returns GET /v1/subscriptions.
func (c Client) Subscriptions(ctx context.Context) (Subscriptions, error) {
	return Ask[Subscriptions](ctx, c, "/v1/subscriptions")
}

// Subscribe does POST /v1/subscriptions.
func (c Client) Subscribe(ctx context.Context, p pattern.Pattern) (Change, error) {
	return call[Change](ctx, c, http.MethodPost, subscriptionPath(p))
}

// Unsubscribe does DELETE /v1/subscriptions.
func (c Client) Unsubscribe(ctx context.Context, p pattern.Pattern) (Change, error) {
	return call[Change](ctx, c, http.MethodDelete, subscriptionPath(p))
}

func subscriptionPath(p pattern.Pattern) string {
	return "/v1/subscriptions?pattern=" + url.QueryEscape(p.String())
}

// Verify does POST /v1/verify.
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

// Ask returns the answer to a GET.
func Ask[T any](ctx context.Context, c Client, path string) (T, error) {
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

func (c Client) do(ctx context.Context, method, path string, header http.Header, success int) (io.ReadCloser, error) {
	request, err := http.NewRequestWithContext(ctx, method, origin+path, nil)
	if err != nil {
		return nil, err
	}
	request.Header = header
	patience := writePatience
	if method == http.MethodDelete {
		patience = 0 // it takes as long as there are files to remove
	}
	response, err := c.send(request, success, patience)
	if err != nil {
		return nil, err
	}
	return response.Body, nil
}

// Open does a GET whose answer is not JSON, and waits for it as long as it takes.
func (c Client) Open(ctx context.Context, path string) (*http.Response, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, origin+path, nil)
	if err != nil {
		return nil, err
	}
	return c.send(request, http.StatusOK, 0)
}

// send waits for the answer's header for patience, or with 0 for ever.
func (c Client) send(request *http.Request, success int, patience time.Duration) (*http.Response, error) {
	transport := &http.Transport{
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			conn, err := dial(ctx, c.Socket)
			if err != nil {
				return nil, err
			}
			return newAnswerFirst(conn), nil
		},
		DisableKeepAlives:     true,
		ResponseHeaderTimeout: patience,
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
	if response.StatusCode == success {
		return response, nil
	}
	defer response.Body.Close()
	p := problem{Error: response.Status}
	_ = json.NewDecoder(io.LimitReader(response.Body, maxHeaderBytes)).Decode(&p) // else the status will do
	return nil, &Refusal{response.StatusCode, p.Error}
}

func dial(ctx context.Context, path string) (net.Conn, error) {
	return new(net.Dialer).DialContext(ctx, "unix", path)
}

// answerFirst holds back a write's error until the connection is closed. The daemon may
// refuse a request and hang up before it has all been sent, and net/http would then
// report the broken pipe in place of the reason.
type answerFirst struct {
	net.Conn
	open   context.Context
	finish context.CancelFunc
}

func newAnswerFirst(conn net.Conn) answerFirst {
	open, finish := context.WithCancel(context.Background())
	return answerFirst{conn, open, finish}
}

func (c answerFirst) Write(b []byte) (int, error) {
	n, err := c.Conn.Write(b)
	if errors.Is(err, syscall.EPIPE) || errors.Is(err, syscall.ECONNRESET) {
		<-c.open.Done()
	}
	return n, err
}

func (c answerFirst) Close() error {
	c.finish()
	return c.Conn.Close()
}
