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

// soakRate is the radio's rate in Mbit/s. It is so low that many contacts end before the large
// file has been transferred.
const soakRate = 12

// A memoryChannel is a radio channel in memory, which connects all open links. The test cannot
// use a kernel socket, because waiting on one would stop virtual time.
type memoryChannel struct {
	mu     sync.Mutex
	links  []*memoryLink
	opened uint32
}

type memoryLink struct {
	channel *memoryChannel
	addr    rawlink.Addr
	mtu     int
	inbox   chan rawlink.Frame
	closed  chan struct{}
}

// open returns a new link, with an address that no earlier link has had.
func (c *memoryChannel) open(mtu int) *memoryLink {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.opened++
	l := &memoryLink{
		channel: c, addr: rawlink.Addr(binary.BigEndian.AppendUint32([]byte{2, 0}, c.opened)), mtu: mtu,
		inbox: make(chan rawlink.Frame, 64), closed: make(chan struct{}),
	}
	c.links = append(c.links, l)
	return l
}

func (c *memoryChannel) deliver(from rawlink.Addr, f rawlink.Frame) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, to := range c.links {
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
		l.channel.deliver(l.addr, f)
	}
	return nil
}

func (l *memoryLink) Close() error {
	c := l.channel
	c.mu.Lock()
	defer c.mu.Unlock()
	if i := slices.Index(c.links, l); i >= 0 {
		c.links = slices.Delete(c.links, i, i+1)
		close(l.closed)
	}
	return nil
}

// A pipeListener replaces the status socket with pipes in memory.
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
