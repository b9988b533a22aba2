package face

import (
	"bytes"
	"context"
	"maps"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"broadside/internal/base/wake"
	"broadside/internal/mode"
	"broadside/internal/mode/ndn/forward"
	"broadside/internal/mode/ndn/packet"
)

// udpMTU is what a 1,500-byte packet has room for.
const udpMTU = 1500 - 20 - 8

// A UDP is one socket, with a face for each address and port that it talks to.
type UDP struct {
	Faces
	link  mode.Link
	conn  *net.UDPConn
	queue chan datagram
	pace  *rate.Limiter

	mu      sync.Mutex
	remotes map[netip.AddrPort]*remote
}

type remote struct {
	*forward.Face
	address netip.AddrPort
	link    packet.Link
	heardAt time.Time
	pinned  bool
}

type datagram struct {
	packet.Packet
	to *remote
}

// NewUDP takes over conn, which is on link.
func (f Faces) NewUDP(link mode.Link, conn *net.UDPConn) *UDP {
	return &UDP{Faces: f, link: link, conn: conn, queue: make(chan datagram, maxQueued), pace: rate.NewLimiter(newPerSecond, maxFaces), remotes: map[netip.AddrPort]*remote{}}
}

// Run works until ctx ends. aside may take a neighbour's packet that needs no face.
func (u *UDP) Run(ctx context.Context, aside func(frame []byte, from netip.Addr) bool) error {
	defer u.evict(func(*remote) bool { return true })
	group, ctx := mode.NewGroup(ctx)
	group.Go(func() error {
		return u.link.ReadDatagrams(ctx, u.conn, 2*packet.MaxSize, func(frame []byte, from netip.AddrPort) {
			if !aside(frame, from.Addr()) {
				u.receive(bytes.Clone(frame), from)
			}
		})
	})
	group.Go(func() error { return u.write(ctx) })
	group.Go(func() error {
		for wake.Sleep(ctx, idleTime/4) {
			// An application's registrations would go with its face, so that stays until there is no room.
			u.evict(func(r *remote) bool { return !r.pinned && r.Address.IsValid() && time.Since(r.heardAt) > idleTime })
		}
		return nil
	})
	return group.Wait()
}

func (u *UDP) receive(frame []byte, from netip.AddrPort) {
	u.mu.Lock()
	var r *remote
	if u.remotes[from] != nil || u.admits(from.Addr()) {
		r = u.remote(from)
	}
	u.mu.Unlock()
	if r == nil {
		u.Counters.Add("too_many_connections", 1)
	} else if p, err := r.link.Read(frame); err != nil {
		u.Counters.Add("malformed", 1)
	} else {
		u.Forwarder.Receive(r.Face, p)
	}
}

// admits paces a neighbour's new faces, and lets them displace only its own beyond a few.
func (u *UDP) admits(address netip.Addr) bool {
	if address.IsLoopback() {
		return true
	} else if !u.pace.Allow() {
		return false
	}
	u.makeWay(maxFacesEach, func(r *remote) bool { return r.Address == address })
	return true
}

// remote needs the lock.
func (u *UDP) remote(address netip.AddrPort) *remote {
	if u.remotes[address] == nil {
		u.makeWay(maxFaces, func(*remote) bool { return true })
		r := &remote{Face: &forward.Face{Remote: "udp " + address.String()}, address: address, link: packet.Link{MTU: udpMTU}}
		r.link.Start(rand.Uint64())
		if address.Addr().IsLoopback() {
			r.link.MTU = 0
		} else {
			r.Address = address.Addr()
		}
		r.Send = func(p packet.Packet, _ *forward.Face) { u.send(datagram{p, r}) }
		u.Forwarder.Add(r.Face)
		u.remotes[address] = r
	}
	u.remotes[address].heardAt = time.Now()
	return u.remotes[address]
}

// makeWay keeps some faces below a count. The longest silent goes, of those with no route if there is one.
func (u *UDP) makeWay(most int, counts func(*remote) bool) {
	all := slices.DeleteFunc(slices.Collect(maps.Values(u.remotes)), func(r *remote) bool { return r.pinned || !counts(r) })
	if len(all) < most {
		return
	}
	slices.SortFunc(all, func(a, b *remote) int { return a.heardAt.Compare(b.heardAt) })
	u.Counters.Add("faces_displaced", 1)
	u.remove(all[max(slices.IndexFunc(all, func(r *remote) bool { return !u.Forwarder.HasRoutes(r.Face) }), 0)])
}

func (u *UDP) remove(r *remote) {
	u.Forwarder.Remove(r.Face)
	delete(u.remotes, r.address)
}

func (u *UDP) evict(gone func(*remote) bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	for _, r := range u.remotes {
		if gone(r) {
			u.remove(r)
		}
	}
}

// Pin returns the face to a peer, which stays until release removes it.
func (u *UDP) Pin(to netip.AddrPort) (_ *forward.Face, release func()) {
	u.mu.Lock()
	defer u.mu.Unlock()
	r := u.remote(to)
	r.pinned = true
	return r.Face, func() { u.evict(func(other *remote) bool { return other == r }) }
}

// Broadcast sends a packet to the whole subnet.
func (u *UDP) Broadcast(p packet.Packet, port uint16) {
	u.send(datagram{p, &remote{address: netip.AddrPortFrom(u.link.Broadcast(), port)}})
}

func (u *UDP) send(d datagram) {
	select {
	case u.queue <- d:
	default:
		u.Counters.Add("queue_full", 1)
	}
}

func (u *UDP) write(ctx context.Context) error {
	for {
		select {
		case <-ctx.Done():
			return nil
		case d := <-u.queue:
			// Datagrams to a neighbour that has gone fill the socket while ARP looks for it.
			_ = u.conn.SetWriteDeadline(time.Now().Add(50 * time.Millisecond)) // the write fails too
			for _, frame := range d.to.link.Write(d.Packet) {
				if _, err := u.conn.WriteToUDPAddrPort(frame, d.to.address); err != nil {
					u.Counters.Add("sends_failed", 1)
					break
				}
			}
		}
	}
}
