// Package face joins sockets to the forwarder.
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
	// maxFaces is for each listener.
	maxFaces, maxFacesEach = 64, 8
	newPerSecond           = 40
	// maxQueued packets wait for one socket.
	maxQueued = 256
	// A neighbour's face goes when it has been silent for so long, unless it is a peer's.
	idleTime     = 2 * time.Minute
	writeTimeout = 10 * time.Second
)

// A Faces makes the faces of one forwarder.
type Faces struct {
	Forwarder *forward.Forwarder
	Counters  *mode.Counters
}

// A stream is a face that outlasts its connections.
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

// Accept makes a face of each TCP or Unix connection, until ctx ends.
func (f Faces) Accept(ctx context.Context, l net.Listener, local bool) error {
	door := mode.ConnectionLimiter{MaxTotal: maxFaces, MaxPerAddress: maxFacesEach, PerSecond: newPerSecond, Counters: f.Counters}
	if local {
		door.MaxPerAddress, door.PerSecond = maxFaces, 0
	}
	return door.Accept(ctx, l, func(ctx context.Context, conn net.Conn, from netip.Addr) {
		face, idle := &forward.Face{Remote: "unix", Local: local}, time.Duration(0)
		if from.IsValid() {
			face.Remote = "tcp " + conn.RemoteAddr().String()
		}
		if !local {
			face.Address, idle = from, idleTime
		}
		defer f.Forwarder.Remove(face)
		f.newStream(face).carry(ctx, conn, idle, nil)
	})
}

// Dial returns a TCP face to a peer, and what keeps it connected until ctx ends. It
// connects whenever there is something to send.
func (f Faces) Dial(link mode.Link, to netip.AddrPort) (*forward.Face, func(context.Context)) {
	s := f.newStream(&forward.Face{Remote: "tcp " + to.String(), Address: to.Addr()})
	return s.Face, func(ctx context.Context) {
		defer f.Forwarder.Remove(s.Face)
		for {
			select {
			case <-ctx.Done():
				return
			case first := <-s.queue:
				attempt, giveUp := context.WithTimeout(ctx, time.Second)
				conn, err := link.Dial(attempt, to)
				giveUp()
				if err == nil {
					s.carry(ctx, conn, 0, &first)
				}
				for len(s.queue) > 0 { // they have waited too long
					<-s.queue
				}
			}
		}
	}
}

func (s stream) carry(ctx context.Context, conn net.Conn, idle time.Duration, first *packet.Packet) {
	group, ctx := mode.NewGroup(ctx)
	context.AfterFunc(ctx, func() { mode.Abort(conn) })
	mode.KeepQueueShort(conn)
	group.Go(func() error { return s.read(conn, idle) })
	group.Go(func() error { return s.write(ctx, conn, first) })
	if errors.Is(group.WaitAndRepanic(), packet.ErrMalformed) {
		s.Counters.Add("malformed", 1)
	}
}

func (s stream) read(conn net.Conn, idle time.Duration) error {
	for in, link := bufio.NewReader(conn), new(packet.Link); ; {
		if idle > 0 {
			_ = conn.SetReadDeadline(time.Now().Add(idle)) // the read fails too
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
			_ = conn.SetWriteDeadline(time.Now().Add(writeTimeout)) // the write fails too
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
