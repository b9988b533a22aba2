package tcp

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"time"

	"broadside/internal/base/wake"
	"broadside/internal/mode"
	"broadside/internal/proto/wire"
	"broadside/rawlink"
)

const (
	// connectTimeout limits the time to make a connection, and again the time to exchange
	// greetings. TCP's own retries would back off for longer than a contact lasts.
	connectTimeout = time.Second
	// silenceTimeout ends a connection on which nothing arrives. A peer sends a beacon at least
	// every second.
	silenceTimeout = 2 * time.Second
	// The device that dialled closes an idle connection. If it does not, the device that
	// accepted the connection closes it later.
	dialledIdleTimeout  = 1500 * time.Millisecond
	acceptedIdleTimeout = 5 * time.Second
)

var errIdle = errors.New("nothing is left to do")

// A peer is the state of one connection.
type peer struct {
	address netip.Addr
	cancel  func()
	queued  wake.Signal

	// hub.mu guards the fields below.
	queue        []byte
	mine, theirs digest    // the digests of the last beacon sent and the last one received
	lastActive   time.Time // the time of the last frame that was not a repeated beacon
}

func (p *peer) noteActivity(frame []byte, last *digest) {
	if state, isBeacon := beaconDigest(frame); !isBeacon {
		p.lastActive = time.Now()
	} else if state != *last {
		p.lastActive, *last = time.Now(), state
	}
}

func (p *peer) push(frame []byte) {
	p.noteActivity(frame, &p.mine)
	p.queue = append(p.queue, frame...)
	p.queued.Notify()
}

// runConnection carries frames until the connection or ctx ends, and then closes the connection. It
// reports whether the connection was closed for being idle.
func (h *hub) runConnection(ctx context.Context, conn net.Conn, address netip.Addr, idleTimeout time.Duration) (idle bool) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	group, ctx := mode.NewGroup(ctx)
	context.AfterFunc(ctx, func() { mode.Abort(conn) })
	p := &peer{address: address, cancel: cancel, queued: wake.NewSignal(), lastActive: time.Now()}
	id, ok := h.exchangeGreetings(conn)
	if !ok {
		return false
	}
	added := h.addPeer(id, p)
	if !added {
		return false
	}
	defer h.removePeer(id, p)
	mode.KeepQueueShort(conn)
	group.Go(func() error { return h.send(ctx, conn, p) })
	group.Go(func() error { return h.receive(ctx, conn, id, p, idleTimeout) })
	return errors.Is(group.WaitAndRepanic(), errIdle)
}

func (h *hub) exchangeGreetings(conn net.Conn) (rawlink.Addr, bool) {
	theirs := make([]byte, greetingSize)
	err := conn.SetDeadline(time.Now().Add(connectTimeout))
	if err == nil {
		_, err = conn.Write(greeting(h.id))
	}
	if err == nil {
		_, err = io.ReadFull(conn, theirs)
	}
	id, ok := parseGreeting(theirs)
	if err == nil && !ok {
		h.counters.Add(dropReason(theirs), 1)
	}
	if err != nil || !ok || id == h.id {
		return id, false
	}
	err = conn.SetDeadline(time.Time{})
	return id, err == nil
}

// addPeer registers a connection, and reports whether it was accepted. A peer may replace its own
// earlier connection, because it may have closed that one without this device noticing.
func (h *hub) addPeer(id rawlink.Addr, p *peer) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	switch old := h.peers[id]; {
	case old != nil && old.address == p.address:
		old.cancel()
	case old != nil || len(h.peers) == maxPeers:
		h.counters.Add("too_many_connections", 1)
		return false
	}
	h.counters.Add("connections", 1)
	h.peers[id] = p
	if h.beacon != nil {
		p.push(h.beacon)
	}
	return true
}

func (h *hub) removePeer(id rawlink.Addr, p *peer) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.peers[id] == p {
		delete(h.peers, id)
	}
}

func (h *hub) send(ctx context.Context, conn net.Conn, p *peer) error {
	for batch := []byte(nil); ; {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-p.queued:
		}
		h.mu.Lock()
		batch, p.queue = p.queue, batch[:0]
		h.wakeNode()
		h.mu.Unlock()
		n, err := conn.Write(batch)
		h.counters.Add("bytes_sent", uint64(n))
		if err != nil {
			return err
		}
	}
}

func (h *hub) receive(ctx context.Context, conn net.Conn, id rawlink.Addr, p *peer, idleTimeout time.Duration) error {
	for in := bufio.NewReaderSize(conn, maxQueue); ; {
		if err := conn.SetReadDeadline(time.Now().Add(silenceTimeout)); err != nil {
			return err
		}
		frame, err := readFrame(in)
		if errors.Is(err, wire.ErrMalformed) || errors.Is(err, wire.ErrForeign) {
			h.counters.Add("malformed", 1)
			return err
		} else if err != nil && !errors.Is(err, wire.ErrVersion) { // the node counts frames of other versions
			return err
		}
		h.counters.Add("bytes_received", uint64(len(frame)))
		h.mu.Lock()
		p.noteActivity(frame, &p.theirs)
		idle := time.Since(p.lastActive) > idleTimeout
		h.mu.Unlock()
		if idle {
			return errIdle
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case h.arrived <- rawlink.Frame{Peer: id, Payload: frame}:
		}
	}
}
