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

// udpMTU is the UDP payload that fits in an IP packet of 1,500 bytes.
const udpMTU = 1500 - 20 - 8

// A UDP is one UDP socket. It has a face for each remote address and port.
type UDP struct {
	Faces
	link         mode.Link
	conn         *net.UDPConn
	queue        chan datagram
	newFaceLimit *rate.Limiter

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

// NewUDP takes ownership of conn, which must be bound to link.
func (f Faces) NewUDP(link mode.Link, conn *net.UDPConn) *UDP {
	return &UDP{Faces: f, link: link, conn: conn, queue: make(chan datagram, maxQueued), newFaceLimit: rate.NewLimiter(newFacesPerSecond, maxFaces), remotes: map[netip.AddrPort]*remote{}}
}

// Run receives and sends packets until ctx ends. Each datagram is first passed to intercept. If
// that returns true, the datagram is done with, and no face is made for it.
func (u *UDP) Run(ctx context.Context, intercept func(frame []byte, from netip.Addr) bool) error {
	defer u.evict(func(*remote) bool { return true })
	group, ctx := mode.NewGroup(ctx)
	group.Go(func() error {
		return u.link.ReadDatagrams(ctx, u.conn, 2*packet.MaxSize, func(frame []byte, from netip.AddrPort) {
			handled := intercept(frame, from.Addr())
			if !handled {
				u.receive(bytes.Clone(frame), from)
			}
		})
	})
	group.Go(func() error { return u.write(ctx) })
	group.Go(func() error {
		for wake.Sleep(ctx, idleTimeout/4) {
			// A local application's face is not removed for being idle, because its registrations
			// would be lost too. It stays until its place is needed.
			u.evict(func(r *remote) bool { return !r.pinned && r.Address.IsValid() && time.Since(r.heardAt) > idleTimeout })
		}
		return nil
	})
	return group.Wait()
}

func (u *UDP) receive(frame []byte, from netip.AddrPort) {
	u.mu.Lock()
	var r *remote
	allowed := u.remotes[from] != nil
	if !allowed {
		allowed = u.admitNewFace(from.Addr())
	}
	if allowed {
		r = u.getRemote(from)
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

// admitNewFace reports whether an address may have another face. A neighbour's new faces are rate
// limited. Once it has maxFacesPerAddress, each new face replaces one of its own.
func (u *UDP) admitNewFace(address netip.Addr) bool {
	if address.IsLoopback() {
		return true
	}
	allowed := u.newFaceLimit.Allow()
	if !allowed {
		return false
	}
	u.makeRoom(maxFacesPerAddress, func(r *remote) bool { return r.Address == address })
	return true
}

// getRemote returns the face for an address, and creates it if needed. The caller must hold u.mu.
func (u *UDP) getRemote(address netip.AddrPort) *remote {
	if u.remotes[address] == nil {
		u.makeRoom(maxFaces, func(*remote) bool { return true })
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

// makeRoom removes one face if limit or more of the unpinned faces match. It removes the one that
// has been silent longest, and prefers faces without routes.
func (u *UDP) makeRoom(limit int, matches func(*remote) bool) {
	all := slices.DeleteFunc(slices.Collect(maps.Values(u.remotes)), func(r *remote) bool { return r.pinned || !matches(r) })
	if len(all) < limit {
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

func (u *UDP) evict(shouldRemove func(*remote) bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	for _, r := range u.remotes {
		if shouldRemove(r) {
			u.remove(r)
		}
	}
}

// Pin returns the face to a peer. The face is never evicted, and stays until release is called.
func (u *UDP) Pin(to netip.AddrPort) (_ *forward.Face, release func()) {
	u.mu.Lock()
	defer u.mu.Unlock()
	r := u.getRemote(to)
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
			// Datagrams to a neighbour that has left can fill the socket's buffer while ARP looks
			// for it. The deadline keeps them from blocking other traffic.
			_ = u.conn.SetWriteDeadline(time.Now().Add(50 * time.Millisecond)) // if this fails, the write fails too
			for _, frame := range d.to.link.Write(d.Packet) {
				if _, err := u.conn.WriteToUDPAddrPort(frame, d.to.address); err != nil {
					u.Counters.Add("sends_failed", 1)
					break
				}
			}
		}
	}
}
