// Package group asks the neighbours for documents, and answers them from the cache. It
// has no way to reach an origin.
package group

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/time/rate"

	"broadside/internal/base/wake"
	"broadside/internal/mode"
	"broadside/internal/mode/webshare/cache"
	"broadside/internal/mode/webshare/wire"
)

const (
	// frameCost is a frame's preamble, gaps and lower headers, as bytes of airtime.
	frameCost = 200
	// The shares of the airtime that a node may take.
	dataShare, askShare, offerShare = 0.2, 0.05, 0.03
	burst                           = 16 << 10

	writePatience = time.Second
)

// Config is what a Node needs.
type Config struct {
	Port     uint16
	Channels []netip.Addr
	Rate     float64 // of multicast frames, in Mbit/s
	Cache    *cache.Cache
	Counters *mode.Counters
}

// A Node is one device's part in the protocol, on all its interfaces.
type Node struct {
	Config
	dataPace, askPace, offerPace *rate.Limiter // in bytes of airtime

	mu      sync.Mutex
	ports   []*port
	queries map[byte]*query
	tags    []byte // that no query has, the longest unused first
}

// A port is a Node's presence on one interface.
type port struct {
	mac   wire.MAC
	addr  netip.Addr
	write func(datagram []byte, channel netip.Addr) error
	work  wake.Signal

	mu       sync.Mutex
	sessions []*session // in the order of their turns
}

// A heard is a packet and where it came from.
type heard struct {
	wire.Packet
	port          *port
	from, channel netip.Addr
}

// New returns a Node with no interface yet.
func New(cfg Config) *Node {
	pace := func(share float64) *rate.Limiter { return rate.NewLimiter(rate.Limit(cfg.Rate*1e6/8*share), burst) }
	n := &Node{Config: cfg, dataPace: pace(dataShare), askPace: pace(askShare), offerPace: pace(offerShare), queries: map[byte]*query{}}
	for _, tag := range rand.Perm(256) {
		n.tags = append(n.tags, byte(tag))
	}
	return n
}

// Serve works on one interface until ctx ends.
func (n *Node) Serve(ctx context.Context, link mode.Link) error {
	ifi, err := net.InterfaceByIndex(link.Index)
	if err != nil {
		return err
	}
	if len(ifi.HardwareAddr) != len(wire.MAC{}) {
		return fmt.Errorf("%s has no MAC address, by which the protocol names a host\nTake it out of webshare.interfaces", ifi.Name)
	}
	conn, err := link.ListenMulticast(ctx, n.Port, 1, n.Channels...)
	if err != nil {
		return fmt.Errorf("%w\nStop what has that port, or change webshare.port on every device", err)
	}
	defer conn.Close()
	p := &port{mac: wire.MAC(ifi.HardwareAddr), addr: link.Addr(), work: wake.NewSignal(), write: func(datagram []byte, channel netip.Addr) error {
		late := conn.SetWriteDeadline(time.Now().Add(writePatience))
		_, err := conn.WriteToUDPAddrPort(datagram, netip.AddrPortFrom(channel, n.Port))
		return errors.Join(late, err)
	}}
	group, ctx := mode.NewGroup(ctx)
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	group.Go(func() error { return n.run(ctx, p) })
	group.Go(func() error { return n.listen(ipv4.NewPacketConn(conn), link, p) })
	return group.Wait()
}

// listen is not Link.Hear, since an answer has to go to the channel of its question.
func (n *Node) listen(conn *ipv4.PacketConn, link mode.Link, p *port) error {
	if err := conn.SetControlMessage(ipv4.FlagDst, true); err != nil {
		return err
	}
	for buf := make([]byte, wire.HeaderSize+wire.MaxChunk+1); ; {
		size, control, source, err := conn.ReadFrom(buf)
		if err != nil {
			return err
		}
		if udp, ok := source.(*net.UDPAddr); ok && control != nil {
			channel, _ := netip.AddrFromSlice(control.Dst.To4())
			if from := udp.AddrPort().Addr().Unmap(); link.IsNeighbour(from) && slices.Contains(n.Channels, channel) {
				n.hear(p, buf[:size], from, channel)
				continue
			}
		}
		n.Counters.Add("dropped_stranger", 1)
	}
}

func (n *Node) hear(p *port, datagram []byte, from, channel netip.Addr) {
	packet, err := wire.Parse(datagram)
	switch h := (heard{packet, p, from, channel}); {
	case errors.Is(err, wire.ErrVersion):
		n.Counters.Add("dropped_version", 1)
	case err != nil:
		n.Counters.Add("dropped_malformed", 1)
	case h.Type == wire.Request:
		n.offer(h)
	case h.Type == wire.Specific || h.Type == wire.PacketRequest:
		n.schedule(h)
	case h.Type == wire.EOL:
		p.finish(h)
		n.deliver(h)
	default:
		n.deliver(h)
	}
}

// send waits for the pace to allow a packet.
func (n *Node) send(ctx context.Context, pace *rate.Limiter, p *port, channel netip.Addr, packet wire.Packet) {
	packet.Sender = p.mac
	if datagram := packet.Append(nil); pace.WaitN(ctx, frameCost+len(datagram)) == nil {
		n.write(p, channel, datagram)
	}
}

// write treats a failure as a loss. If the interface has gone, Serve is ended.
func (n *Node) write(p *port, channel netip.Addr, datagram []byte) {
	if p.write(datagram, channel) != nil {
		n.Counters.Add("send_failed", 1)
	}
}

// run makes the port known, and sends what its sessions are owed, until ctx ends.
func (n *Node) run(ctx context.Context, p *port) error {
	n.mu.Lock()
	n.ports = append(slices.Clone(n.ports), p)
	n.mu.Unlock()
	defer func() {
		n.mu.Lock()
		defer n.mu.Unlock()
		n.ports = slices.DeleteFunc(slices.Clone(n.ports), func(other *port) bool { return other == p })
	}()
	for ctx.Err() == nil {
		if s, packet, channel := p.next(); s == nil {
			p.work.Wait(ctx, time.Hour)
		} else if n.fill(s, &packet) == nil {
			n.send(ctx, n.dataPace, p, channel, packet)
		} else {
			n.Counters.Add("dropped_evicted", 1)
			p.end(s)
		}
	}
	return nil
}
