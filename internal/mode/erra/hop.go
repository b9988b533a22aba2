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
	// dialTimeout is long enough for TCP to send three SYNs.
	dialTimeout = 3500 * time.Millisecond
	// A packet may take hopTimeout, plus the time that its bytes need at minRate.
	hopTimeout = 10 * time.Second
	minRate    = 20_000 // bytes per second
	// initialBufferSize is large enough for a portion of the usual size.
	initialBufferSize = 48 << 10
)

var errUnreachable = errors.New("cannot be reached")

func packetTimeout(bytes int) time.Duration {
	return hopTimeout + time.Duration(bytes)*time.Second/minRate
}

// sendPacket sends one packet. It returns nil once the other end has accepted the packet by closing
// the connection.
func (n *node) sendPacket(ctx context.Context, to netip.Addr, head, payload []byte) error {
	dialCtx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	conn, err := n.link.Dial(dialCtx, netip.AddrPortFrom(to, n.cfg.Port))
	if err != nil {
		return fmt.Errorf("%s %w: %w", to, errUnreachable, err)
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	mode.ResetOnClose(conn) // otherwise half a packet could be mistaken for a whole one
	if err := conn.SetDeadline(time.Now().Add(packetTimeout(len(payload)))); err != nil {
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

func (n *node) sendControl(ctx context.Context, to netip.Addr, s controlPacket) error {
	return n.sendPacket(ctx, to, s.bytes(), nil)
}

// A packetReader reads one packet from a connection, within the limits on time and memory.
type packetReader struct {
	conn   net.Conn
	memory *semaphore.Weighted
	held   int64 // the bytes acquired from memory
	start  time.Time
	read   int
}

func (r *packetReader) Read(b []byte) (int, error) {
	if r.start.IsZero() {
		r.start = time.Now()
	}
	left := min(hopTimeout, packetTimeout(r.read)-time.Since(r.start))
	if err := r.conn.SetReadDeadline(time.Now().Add(left)); err != nil {
		return 0, err
	}
	n, err := r.conn.Read(b)
	r.read += n
	return n, err
}

// readRest reads to the end of the packet. If no memory is free it fails instead of waiting,
// because full relays that route through each other would deadlock.
func (r *packetReader) readRest(limit int) (b []byte, _ error) {
	for {
		if len(b) == cap(b) {
			size := min(max(initialBufferSize, 2*len(b)), limit+1)
			// Small buffers are not counted, so that control packets always get through. The limit
			// on connections bounds their total size.
			if size > initialBufferSize {
				acquired := r.memory.TryAcquire(int64(size) - r.held)
				if !acquired {
					return nil, errBusy
				}
				r.held = int64(size)
			}
			b = append(make([]byte, 0, size), b...)
		}
		n, err := r.Read(b[len(b):cap(b)])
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

// acknowledge closes the connection early, so that the sender need not wait for work that may be
// slow. Packets that are not acknowledged early take effect before their connection closes, and
// therefore in the order in which they were sent.
func (r *packetReader) acknowledge() { _ = r.conn.Close() }

func (r *packetReader) free() {
	r.memory.Release(r.held)
	r.held = 0
}
