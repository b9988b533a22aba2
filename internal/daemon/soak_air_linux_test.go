package daemon

import (
	"bytes"
	"encoding/binary"
	"net"
	"slices"
	"sync"
	"time"

	"broadside/internal/proto/wire"
	"broadside/rawlink"
)

// soakRate, in Mbit/s, is so low that many contacts end before the large file is over.
const soakRate = 12

// An ether joins all the links that are open. A kernel socket would stop virtual time.
type ether struct {
	mu     sync.Mutex
	links  []*memoryLink
	opened uint32
}

type memoryLink struct {
	ether  *ether
	addr   rawlink.Addr
	mtu    int
	inbox  chan rawlink.Frame
	closed chan struct{}
}

// open gives each link an address that has never been seen.
func (e *ether) open(mtu int) *memoryLink {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.opened++
	l := &memoryLink{
		ether: e, addr: rawlink.Addr(binary.BigEndian.AppendUint32([]byte{2, 0}, e.opened)), mtu: mtu,
		inbox: make(chan rawlink.Frame, 64), closed: make(chan struct{}),
	}
	e.links = append(e.links, l)
	return l
}

func (e *ether) deliver(from rawlink.Addr, f rawlink.Frame) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, to := range e.links {
		if to.addr != from && (f.Peer == to.addr || f.Peer == rawlink.Broadcast) && len(f.Payload) <= to.mtu {
			select {
			case to.inbox <- rawlink.Frame{Peer: from, Payload: bytes.Clone(f.Payload)}:
			default:
			}
		}
	}
}

func (l *memoryLink) Addr() rawlink.Addr { return l.addr }
func (l *memoryLink) MTU() int           { return l.mtu }

func (l *memoryLink) Read() ([]rawlink.Frame, error) {
	select {
	case f := <-l.inbox:
		return []rawlink.Frame{f}, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *memoryLink) Write(frames []rawlink.Frame) error {
	var airtime time.Duration
	for _, f := range frames {
		airtime += wire.Airtime(len(f.Payload), soakRate)
	}
	select {
	case <-time.After(airtime):
	case <-l.closed:
		return net.ErrClosed
	}
	for _, f := range frames {
		l.ether.deliver(l.addr, f)
	}
	return nil
}

func (l *memoryLink) Close() error {
	e := l.ether
	e.mu.Lock()
	defer e.mu.Unlock()
	if i := slices.Index(e.links, l); i >= 0 {
		e.links = slices.Delete(e.links, i, i+1)
		close(l.closed)
	}
	return nil
}

// A pipeListener stands in for the status socket.
type pipeListener struct {
	conns  chan net.Conn
	closed chan struct{}
	once   sync.Once
}

func newPipeListener() *pipeListener {
	return &pipeListener{conns: make(chan net.Conn), closed: make(chan struct{})}
}

func (l *pipeListener) dial() net.Conn {
	client, server := net.Pipe()
	l.conns <- server
	return client
}

func (l *pipeListener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.conns:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *pipeListener) Addr() net.Addr { return &net.UnixAddr{Net: "unix"} }

func (l *pipeListener) Close() error {
	l.once.Do(func() { close(l.closed) })
	return nil
}
