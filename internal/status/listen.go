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

// Listen makes the socket, in place of one that a killed daemon left behind.
// Every local user may open it; the folder's mode can narrow that.
func Listen(ctx context.Context, path string) (net.Listener, error) {
	l, err := ListenUnix(ctx, path)
	if err != nil {
		return nil, fmt.Errorf("make the status socket: %w\nChoose another place with `socket` under [status]", err)
	}
	return l, nil
}

// ListenUnix is Listen for any socket.
func ListenUnix(ctx context.Context, path string) (net.Listener, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return nil, err
	}
	if info, err := os.Lstat(path); err == nil {
		if info.Mode().Type() != fs.ModeSocket {
			return nil, fmt.Errorf("%s exists and is not a socket", path)
		}
		// Only a refusal shows that it is stale: a busy daemon gives another error.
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

// A caller is the process at the other end. It stands in for the connection's
// remote address, which is how it gets past the listeners that wrap this one.
type caller struct {
	net.Addr
	mayChange bool
}

// A credentialListener keeps apart the connections of callers who may make changes,
// so that no other user can lock them out.
type credentialListener struct {
	net.Listener
	open map[bool]*atomic.Int32 // by mayChange
	// refusing has a token for each caller who is being told that there is no room.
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

// refuse answers once the request has begun, or a client would see only a broken
// connection.
func (l credentialListener) refuse(conn net.Conn) {
	select {
	case l.refusing <- struct{}{}:
	default:
		_ = conn.Close() // which is all the answer that it gets
		return
	}
	go func() {
		defer func() { <-l.refusing }()
		defer conn.Close()
		_ = conn.SetDeadline(time.Now().Add(time.Second)) // the read fails too
		if _, err := conn.Read(make([]byte, maxHeaderBytes)); err == nil {
			body := fmt.Sprintf(`{"error":"the daemon has %d connections open, which is its limit: close some, and try again"}`+"\n", maxConnections)
			_, _ = fmt.Fprintf(conn, "HTTP/1.1 503 Service Unavailable\r\nContent-Type: application/json\r\nContent-Length: %d\r\nConnection: close\r\n\r\n%s", len(body), body)
		}
	}()
}
