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
	// attemptTime is for a connection to be made, and again for its greeting. TCP's own
	// retries back off for longer than a contact lasts.
	attemptTime = time.Second
	// silence ends a connection. Beacons come at least every second.
	silence = 2 * time.Second
	// A connection with nothing to do is ended by its caller, and failing that by its host.
	callerPatience, hostPatience = 1500 * time.Millisecond, 5 * time.Second
)

var errIdle = errors.New("nothing is left to do")

// A peer is one connection. hub.mu guards the fields from queue on.
type peer struct {
	address netip.Addr
	end     func()
	bell    wake.Signal

	queue        []byte
	mine, theirs digest    // in the last beacons
	workedAt     time.Time // when a frame last was more than the same beacon again
}

func (p *peer) note(frame []byte, last *digest) {
	if state, isBeacon := beaconIn(frame); !isBeacon {
		p.workedAt = time.Now()
	} else if state != *last {
		p.workedAt, *last = time.Now(), state
	}
}

func (p *peer) push(frame []byte) {
	p.note(frame, &p.mine)
	p.queue = append(p.queue, frame...)
	p.bell.Notify()
}

// talk carries frames until the connection or ctx ends, and closes it. It reports
// whether that was for lack of work.
func (h *hub) talk(ctx context.Context, conn net.Conn, address netip.Addr, patience time.Duration) (idle bool) {
	ctx, end := context.WithCancel(ctx)
	defer end()
	group, ctx := mode.NewGroup(ctx)
	context.AfterFunc(ctx, func() { mode.Abort(conn) })
	p := &peer{address: address, end: end, bell: wake.NewSignal(), workedAt: time.Now()}
	id, ok := h.greet(conn)
	if !ok || !h.join(id, p) {
		return false
	}
	defer h.leave(id, p)
	mode.KeepQueueShort(conn)
	group.Go(func() error { return h.send(ctx, conn, p) })
	group.Go(func() error { return h.receive(ctx, conn, id, p, patience) })
	return errors.Is(group.Join(), errIdle)
}

func (h *hub) greet(conn net.Conn) (rawlink.Addr, bool) {
	theirs := make([]byte, greetingSize)
	err := conn.SetDeadline(time.Now().Add(attemptTime))
	if err == nil {
		_, err = conn.Write(greeting(h.id))
	}
	if err == nil {
		_, err = io.ReadFull(conn, theirs)
	}
	id, ok := parseGreeting(theirs)
	if err == nil && !ok {
		h.counters.Add(faultOf(theirs), 1)
	}
	return id, err == nil && ok && id != h.id && conn.SetDeadline(time.Time{}) == nil
}

// join lets a peer replace its own connection, which it may have given up unheard.
func (h *hub) join(id rawlink.Addr, p *peer) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	switch old := h.peers[id]; {
	case old != nil && old.address == p.address:
		old.end()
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

func (h *hub) leave(id rawlink.Addr, p *peer) {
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
		case <-p.bell:
		}
		h.mu.Lock()
		batch, p.queue = p.queue, batch[:0]
		h.nudge()
		h.mu.Unlock()
		n, err := conn.Write(batch)
		h.counters.Add("bytes_sent", uint64(n))
		if err != nil {
			return err
		}
	}
}

func (h *hub) receive(ctx context.Context, conn net.Conn, id rawlink.Addr, p *peer, patience time.Duration) error {
	for in := bufio.NewReaderSize(conn, maxQueue); ; {
		if err := conn.SetReadDeadline(time.Now().Add(silence)); err != nil {
			return err
		}
		frame, err := readFrame(in)
		if errors.Is(err, wire.ErrMalformed) || errors.Is(err, wire.ErrForeign) {
			h.counters.Add("malformed", 1)
			return err
		} else if err != nil && !errors.Is(err, wire.ErrVersion) { // which the node counts
			return err
		}
		h.counters.Add("bytes_received", uint64(len(frame)))
		h.mu.Lock()
		p.note(frame, &p.theirs)
		idle := time.Since(p.workedAt) > patience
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
