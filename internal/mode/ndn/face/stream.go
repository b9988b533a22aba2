// Package face connects sockets to the forwarder. A face is NDN's term for a channel to one
// application or neighbour. This package only carries packets, and makes no forwarding decisions.
package face

import (
	"bufio"
	"context"
	"errors"
	"net"
	"net/netip"
	"time"

	"broadside/internal/mode"
	"broadside/internal/mode/ndn/forward"
	"broadside/internal/mode/ndn/packet"
)

const (
	// These limits apply to each listener.
	maxFaces           = 64
	maxFacesPerAddress = 8
	newFacesPerSecond  = 40
	// maxQueued is the most packets that can wait to be sent on one socket.
	maxQueued = 256
	// idleTimeout is how long a neighbour's face may be silent before it is removed. The faces of
	// peers are not removed.
	idleTimeout  = 2 * time.Minute
	writeTimeout = 10 * time.Second
)

// Faces creates the faces of one forwarder.
type Faces struct {
	Forwarder *forward.Forwarder
	Counters  *mode.Counters
}

// A stream is a face over TCP or a Unix socket. It can outlive a connection and use a new one.
type stream struct {
	Faces
	*forward.Face
	queue chan packet.Packet
}

func (f Faces) newStream(face *forward.Face) stream {
	s := stream{f, face, make(chan packet.Packet, maxQueued)}
	face.Send = func(p packet.Packet, _ *forward.Face) {
		select {
		case s.queue <- p:
		default:
			f.Counters.Add("queue_full", 1)
		}
	}
	f.Forwarder.Add(face)
	return s
}

// Accept creates a face for each TCP or Unix connection, until ctx ends.
func (f Faces) Accept(ctx context.Context, l net.Listener, local bool) error {
	limiter := mode.ConnectionLimiter{MaxTotal: maxFaces, MaxPerAddress: maxFacesPerAddress, PerSecond: newFacesPerSecond, Counters: f.Counters}
	if local {
		limiter.MaxPerAddress, limiter.PerSecond = maxFaces, 0
	}
	return limiter.Accept(ctx, l, func(ctx context.Context, conn net.Conn, from netip.Addr) {
		face := &forward.Face{Remote: "unix", Local: local}
		var idle time.Duration
		if from.IsValid() {
			face.Remote = "tcp " + conn.RemoteAddr().String()
		}
		if !local {
			face.Address = from
			idle = idleTimeout
		}
		defer f.Forwarder.Remove(face)
		f.newStream(face).runConnection(ctx, conn, idle, nil)
	})
}

// Dial returns a TCP face to a peer, and a function that runs the face until its ctx ends. The face
// connects whenever it has something to send.
func (f Faces) Dial(link mode.Link, to netip.AddrPort) (*forward.Face, func(context.Context)) {
	s := f.newStream(&forward.Face{Remote: "tcp " + to.String(), Address: to.Addr()})
	return s.Face, func(ctx context.Context) {
		defer f.Forwarder.Remove(s.Face)
		for {
			select {
			case <-ctx.Done():
				return
			case first := <-s.queue:
				dialCtx, cancel := context.WithTimeout(ctx, time.Second)
				conn, err := link.Dial(dialCtx, to)
				cancel()
				if err == nil {
					s.runConnection(ctx, conn, 0, &first)
				}
				for len(s.queue) > 0 { // drop the queued packets, which have waited too long
					<-s.queue
				}
			}
		}
	}
}

func (s stream) runConnection(ctx context.Context, conn net.Conn, idle time.Duration, first *packet.Packet) {
	group, ctx := mode.NewGroup(ctx)
	context.AfterFunc(ctx, func() { mode.Abort(conn) })
	mode.KeepQueueShort(conn)
	group.Go(func() error { return s.read(conn, idle) })
	group.Go(func() error { return s.write(ctx, conn, first) })
	if err := group.WaitAndRepanic(); errors.Is(err, packet.ErrMalformed) {
		s.Counters.Add("malformed", 1)
	}
}

func (s stream) read(conn net.Conn, idle time.Duration) error {
	for in, link := bufio.NewReader(conn), new(packet.Link); ; {
		if idle > 0 {
			_ = conn.SetReadDeadline(time.Now().Add(idle)) // if this fails, the read fails too
		}
		frame, err := packet.ReadFrame(in)
		if err != nil {
			return err
		}
		if p, err := link.Read(frame); err != nil {
			s.Counters.Add("malformed", 1)
		} else {
			s.Forwarder.Receive(s.Face, p)
		}
	}
}

func (s stream) write(ctx context.Context, conn net.Conn, first *packet.Packet) error {
	var link packet.Link
	var batch []byte
	if first != nil {
		batch = append(batch, link.Write(*first)[0]...)
	}
	for {
		if len(batch) > 0 && len(s.queue) == 0 || len(batch) > packet.MaxSize {
			_ = conn.SetWriteDeadline(time.Now().Add(writeTimeout)) // if this fails, the write fails too
			if _, err := conn.Write(batch); err != nil {
				return err
			}
			batch = batch[:0]
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case p := <-s.queue:
			batch = append(batch, link.Write(p)[0]...)
		}
	}
}
