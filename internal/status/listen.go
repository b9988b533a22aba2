package status

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// Listen creates the status socket, and replaces a stale one that a killed daemon left behind.
// Every local user may open the socket, unless the mode of its folder prevents that.
func Listen(ctx context.Context, path string) (net.Listener, error) {
	l, err := ListenUnix(ctx, path)
	if err != nil {
		return nil, fmt.Errorf("make the status socket: %w\nChoose another place with `socket` under [status]", err)
	}
	return l, nil
}

// ListenUnix does the same as Listen for any Unix socket. Its errors do not mention the status
// socket.
func ListenUnix(ctx context.Context, path string) (net.Listener, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return nil, err
	}
	if info, err := os.Lstat(path); err == nil {
		if info.Mode().Type() != fs.ModeSocket {
			return nil, fmt.Errorf("%s exists and is not a socket", path)
		}
		// Only "connection refused" proves that the socket is stale. A busy daemon causes a
		// different error.
		if conn, err := dial(ctx, path); err == nil {
			return nil, errors.Join(fmt.Errorf("another daemon is answering on %s", path), conn.Close())
		} else if !errors.Is(err, syscall.ECONNREFUSED) {
			return nil, fmt.Errorf("%s may be in use: %w", path, err)
		}
		if err := os.Remove(path); err != nil {
			return nil, err
		}
	}
	l, err := new(net.ListenConfig).Listen(ctx, "unix", path)
	if err != nil {
		return nil, err
	}
	if err := os.Chmod(path, 0o666); err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return l, nil
}

// A caller describes the process at the other end of a connection. It is returned as the
// connection's remote address, so that it reaches the HTTP handler even through listeners that
// wrap this one.
type caller struct {
	net.Addr
	mayChange bool
}

// A credentialListener checks the credentials of each caller, and limits the open connections.
// Callers who may make changes have a limit of their own, so that other users cannot lock them
// out.
type credentialListener struct {
	net.Listener
	// open counts the open connections, separately for each value of caller.mayChange.
	open map[bool]*atomic.Int32
	// refusing limits the goroutines that refuse starts. It holds one token for each.
	refusing chan struct{}
}

func withCredentials(l net.Listener) credentialListener {
	return credentialListener{l, map[bool]*atomic.Int32{false: {}, true: {}}, make(chan struct{}, maxConnections)}
}

type credentialConn struct {
	net.Conn
	caller caller
	close  func() error
}

func (c credentialConn) RemoteAddr() net.Addr { return c.caller }
func (c credentialConn) Close() error         { return c.close() }

func (l credentialListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		who := caller{l.Addr(), mayChange(conn)}
		open := l.open[who.mayChange]
		if open.Load() >= maxConnections {
			l.refuse(conn)
			continue
		}
		open.Add(1)
		return &credentialConn{conn, who, sync.OnceValue(func() error {
			open.Add(-1)
			return conn.Close()
		})}, nil
	}
}

// refuse tells a caller that there are too many connections, and closes its connection. It
// waits for the start of the request before it answers, because otherwise the client would see
// only a broken connection.
func (l credentialListener) refuse(conn net.Conn) {
	select {
	case l.refusing <- struct{}{}:
	default:
		_ = conn.Close() // Too many callers are being refused, so this one gets no answer.
		return
	}
	go func() {
		defer func() { <-l.refusing }()
		defer conn.Close()
		_ = conn.SetDeadline(time.Now().Add(time.Second)) // If this fails, the read below fails too.
		if _, err := conn.Read(make([]byte, maxHeaderBytes)); err == nil {
			body := fmt.Sprintf(`{"error":"the daemon has %d connections open, which is its limit: close some, and try again"}`+"\n", maxConnections)
			_, _ = fmt.Fprintf(conn, "HTTP/1.1 503 Service Unavailable\r\nContent-Type: application/json\r\nContent-Length: %d\r\nConnection: close\r\n\r\n%s", len(body), body)
		}
	}()
}
