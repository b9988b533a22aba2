package erra

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"time"

	"golang.org/x/sync/semaphore"

	"broadside/internal/mode"
)

const (
	// dialPatience lets TCP send three SYNs.
	dialPatience = 3500 * time.Millisecond
	// A packet may take hopPatience, and as much more as its bytes need at leastRate.
	hopPatience = 10 * time.Second
	leastRate   = 20_000 // bytes a second
	// firstBuffer holds a portion of the usual size.
	firstBuffer = 48 << 10
)

var errUnreachable = errors.New("cannot be reached")

func patienceFor(bytes int) time.Duration {
	return hopPatience + time.Duration(bytes)*time.Second/leastRate
}

// post sends one packet, and returns nil once the other end has taken it and closed.
func (n *node) post(ctx context.Context, to netip.Addr, head, payload []byte) error {
	dialling, cancel := context.WithTimeout(ctx, dialPatience)
	defer cancel()
	conn, err := n.link.Dial(dialling, netip.AddrPortFrom(to, n.cfg.Port))
	if err != nil {
		return fmt.Errorf("%s %w: %w", to, errUnreachable, err)
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	mode.ResetOnClose(conn) // or half a packet would look whole
	if err := conn.SetDeadline(time.Now().Add(patienceFor(len(payload)))); err != nil {
		return err
	}
	if _, err := (&net.Buffers{head, payload}).WriteTo(conn); err != nil {
		return err
	}
	if err := conn.CloseWrite(); err != nil {
		return err
	}
	if _, err := conn.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		return err
	}
	return nil
}

func (n *node) signal(ctx context.Context, to netip.Addr, s signal) error {
	return n.post(ctx, to, s.bytes(), nil)
}

// An arrival is a packet that is being read.
type arrival struct {
	conn   net.Conn
	memory *semaphore.Weighted
	held   int64 // of memory
	start  time.Time
	read   int
}

func (a *arrival) Read(b []byte) (int, error) {
	if a.start.IsZero() {
		a.start = time.Now()
	}
	left := min(hopPatience, patienceFor(a.read)-time.Since(a.start))
	if err := a.conn.SetReadDeadline(time.Now().Add(left)); err != nil {
		return 0, err
	}
	n, err := a.conn.Read(b)
	a.read += n
	return n, err
}

// rest reads to the end of the packet. It never waits for memory: full relays that route
// through each other would wait for ever.
func (a *arrival) rest(limit int) (b []byte, _ error) {
	for {
		if len(b) == cap(b) {
			size := min(max(firstBuffer, 2*len(b)), limit+1)
			if size > firstBuffer { // the Door bounds the small ones, so signals always pass
				if !a.memory.TryAcquire(int64(size) - a.held) {
					return nil, errBusy
				}
				a.held = int64(size)
			}
			b = append(make([]byte, 0, size), b...)
		}
		n, err := a.Read(b[len(b):cap(b)])
		b = b[:len(b)+n]
		switch {
		case len(b) > limit:
			return nil, errMalformed
		case errors.Is(err, io.EOF):
			return b, nil
		case err != nil:
			return nil, err
		}
	}
}

// taken lets the sender go on, ahead of work that may be slow. Other packets take effect
// before their connection closes, and so in the order in which they were sent.
func (a *arrival) taken() { _ = a.conn.Close() }

func (a *arrival) free() {
	a.memory.Release(a.held)
	a.held = 0
}
