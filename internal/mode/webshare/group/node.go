// Package group asks the neighbours for documents, and answers their requests from the cache. It
// never contacts an origin.
//
// An asker is a device that requests a document, and a holder is one that has it. A plain asker or
// holder implements only the specification, without Broadside's envelope.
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
	// frameCost is the airtime of a frame's preamble, gaps and lower-level headers, expressed in
	// bytes.
	frameCost = 200
	// These are the fractions of the airtime that a node may use for each kind of packet.
	dataAirtime    = 0.2
	requestAirtime = 0.05
	offerAirtime   = 0.03
	burst          = 16 << 10

	writeTimeout = time.Second
)

// Config is what a Node needs.
type Config struct {
	Port     uint16
	Channels []netip.Addr
	Rate     float64 // the bit rate of multicast frames, in Mbit/s
	Cache    *cache.Cache
	Counters *mode.Counters
}

// A Node runs the protocol for one device, on all its interfaces.
type Node struct {
	Config
	dataLimit, requestLimit, offerLimit *rate.Limiter // the rate limits count bytes of airtime

	mu      sync.Mutex
	ports   []*port
	queries map[byte]*query
	tags    []byte // the tags that no query is using, least recently used first
}

// A port is a Node's state on one interface.
type port struct {
	mac   wire.MAC
	addr  netip.Addr
	write func(datagram []byte, channel netip.Addr) error
	work  wake.Signal

	mu       sync.Mutex
	sessions []*session // in the order in which they may send next
}

// A received is a packet together with where it came from.
type received struct {
	wire.Packet
	port          *port
	from, channel netip.Addr
}

// New returns a Node that has no interface yet.
func New(cfg Config) *Node {
	limit := func(fraction float64) *rate.Limiter {
		return rate.NewLimiter(rate.Limit(cfg.Rate*1e6/8*fraction), burst)
	}
	n := &Node{Config: cfg, dataLimit: limit(dataAirtime), requestLimit: limit(requestAirtime), offerLimit: limit(offerAirtime), queries: map[byte]*query{}}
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
		deadlineErr := conn.SetWriteDeadline(time.Now().Add(writeTimeout))
		_, err := conn.WriteToUDPAddrPort(datagram, netip.AddrPortFrom(channel, n.Port))
		return errors.Join(deadlineErr, err)
	}}
	group, ctx := mode.NewGroup(ctx)
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	group.Go(func() error { return n.run(ctx, p) })
	group.Go(func() error { return n.listen(ipv4.NewPacketConn(conn), link, p) })
	return group.Wait()
}

// listen receives packets. It cannot use Link.ReadDatagrams, because it needs to know the channel
// of each request in order to answer on it.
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
				n.handlePacket(p, buf[:size], from, channel)
				continue
			}
		}
		n.Counters.Add("dropped_stranger", 1)
	}
}

func (n *Node) handlePacket(p *port, datagram []byte, from, channel netip.Addr) {
	packet, err := wire.Parse(datagram)
	switch h := (received{packet, p, from, channel}); {
	case errors.Is(err, wire.ErrVersion):
		n.Counters.Add("dropped_version", 1)
	case err != nil:
		n.Counters.Add("dropped_malformed", 1)
	case h.Type == wire.Request:
		n.handleRequest(h)
	case h.Type == wire.Specific || h.Type == wire.PacketRequest:
		n.schedule(h)
	case h.Type == wire.EOL:
		p.finish(h)
		n.deliver(h)
	default:
		n.deliver(h)
	}
}

// send sends a packet as soon as the rate limit allows.
func (n *Node) send(ctx context.Context, limit *rate.Limiter, p *port, channel netip.Addr, packet wire.Packet) {
	packet.Sender = p.mac
	datagram := packet.Append(nil)
	if err := limit.WaitN(ctx, frameCost+len(datagram)); err == nil {
		n.write(p, channel, datagram)
	}
}

// write sends a datagram, and treats a failure as a lost packet. If the interface has disappeared,
// the supervisor ends Serve.
func (n *Node) write(p *port, channel netip.Addr, datagram []byte) {
	if err := p.write(datagram, channel); err != nil {
		n.Counters.Add("send_failed", 1)
	}
}

// run registers the port, and sends the packets of its sessions until ctx ends.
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
		s, packet, channel := p.next()
		if s == nil {
			p.work.Wait(ctx, time.Hour)
		} else if err := n.readData(s, &packet); err == nil {
			n.send(ctx, n.dataLimit, p, channel, packet)
		} else {
			n.Counters.Add("dropped_evicted", 1)
			p.endSession(s)
		}
	}
	return nil
}
