package tcp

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

	"broadside/discovery"
	"broadside/internal/base/wake"
	"broadside/internal/mode"
	"broadside/internal/node"
	"broadside/rawlink"
)

const (
	maxNeighbours = 256
	// idleRedialDelay is the wait before dialling a neighbour again after a connection ended idle.
	// It no longer applies once the state of either device changes.
	idleRedialDelay = 30 * time.Second
	// minDialInterval is the shortest time between dials to one neighbour, so that a refused
	// connection is not retried at once.
	minDialInterval = 200 * time.Millisecond
	// rawCacheTime is how long the list of raw sync's neighbours is cached, so that the primary
	// node is not asked for it on every announcement.
	rawCacheTime = 50 * time.Millisecond
)

// A discoverer finds the neighbours on one interface, and dials those whose state differs from this
// device's.
type discoverer struct {
	*Mode
	link  mode.Link
	group mode.Group

	mu            sync.Mutex
	neighbours    map[netip.Addr]*neighbour
	outgoing      int
	rawNeighbours []node.Neighbour
	rawFetchedAt  time.Time
}

type neighbour struct {
	announcement
	heardAt, dialledAt time.Time
	disconnect         func()    // nil unless a dial or a dialled connection is in progress
	idleStates         [2]digest // this device's state and the neighbour's, when a connection last ended idle
	idleAt             time.Time
}

func (d *discoverer) announce(ctx context.Context, udp *net.UDPConn) error {
	to := netip.AddrPortFrom(d.link.Broadcast(), d.cfg.Port)
	for pause := time.Duration(0); wake.Sleep(ctx, pause); {
		if state, ok := d.hub.currentState(); ok {
			_, _ = udp.WriteToUDPAddrPort(announcement{d.hub.id, d.radioAddress(), state}.marshal(), to) // if this fails, the next announcement replaces it
		}
		count := d.pruneNeighbours()
		pause = discovery.BeaconInterval(discovery.Crowd{Neighbours: count, Unsettled: count}, d.hub.count() > 0, rand.Float64())
	}
	return nil
}

func (d *discoverer) radioAddress() (address rawlink.Addr) {
	if radio := d.cfg.Radio(); radio.Interface == d.link.Interface {
		mac, _ := net.ParseMAC(radio.Address) // the address is empty while the radio is down
		copy(address[:], mac)
	}
	return address
}

// pruneNeighbours forgets the neighbours that have left, and returns how many are in range.
func (d *discoverer) pruneNeighbours() (count int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	maps.DeleteFunc(d.neighbours, func(_ netip.Addr, n *neighbour) bool {
		if time.Since(n.heardAt) < silenceTimeout {
			count++
		}
		return n.disconnect == nil && time.Since(n.heardAt) > 2*silenceTimeout
	})
	return count
}

func (d *discoverer) handleAnnouncement(ctx context.Context, datagram []byte, from netip.Addr) {
	a, ok := parseAnnouncement(datagram)
	if !ok {
		d.counters.Add(dropReason(datagram), 1)
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	n := d.neighbours[from]
	if n == nil && len(d.neighbours) == maxNeighbours {
		d.counters.Add("too_many_neighbours", 1)
		return
	} else if n == nil {
		n = &neighbour{}
		d.neighbours[from] = n
	}
	n.announcement = a
	n.heardAt = time.Now()
	reached := d.rawSyncReaches(a.radio)
	switch {
	case reached && n.disconnect != nil:
		n.disconnect()
	case !reached && n.disconnect == nil && d.outgoing < maxPeers && d.shouldDial(n):
		ctx, n.disconnect = context.WithCancel(ctx)
		d.outgoing++
		d.group.Go(func() error { return d.dial(ctx, from, n) })
	}
}

// rawSyncReaches reports whether raw sync can be expected to reach a radio. That is so if raw sync
// hears the radio, unless a hello to it has gone unanswered for too long.
func (d *discoverer) rawSyncReaches(radio rawlink.Addr) bool {
	if time.Since(d.rawFetchedAt) > rawCacheTime {
		d.rawNeighbours, d.rawFetchedAt = d.cfg.Neighbours(), time.Now()
	}
	return slices.ContainsFunc(d.rawNeighbours, func(n node.Neighbour) bool {
		return n.Addr == radio && (n.Answered || !n.Greeted || n.Age < connectTimeout)
	})
}

// shouldDial reports whether to dial a neighbour now. Of two devices, only the one with the lower
// id dials.
func (d *discoverer) shouldDial(n *neighbour) bool {
	ownState, ready := d.hub.currentState()
	stillIdle := n.idleStates == [2]digest{ownState, n.state} && time.Since(n.idleAt) < idleRedialDelay
	return ready && ownState != n.state && !stillIdle && bytes.Compare(d.hub.id[:], n.id[:]) < 0 && time.Since(n.dialledAt) >= minDialInterval
}

// dial makes one attempt to connect, and runs the connection. If the attempt fails, the neighbour's
// next announcement starts another.
func (d *discoverer) dial(ctx context.Context, address netip.Addr, n *neighbour) error {
	began := time.Now()
	idle := false
	dialCtx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	if conn, err := d.link.Dial(dialCtx, netip.AddrPortFrom(address, d.cfg.Port)); err == nil {
		idle = d.hub.runConnection(ctx, conn, address, dialledIdleTimeout)
	} else {
		d.counters.Add("attempts_failed", 1)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	n.disconnect()
	n.disconnect = nil
	n.dialledAt = began
	d.outgoing--
	if idle {
		ownState, _ := d.hub.currentState()
		n.idleStates, n.idleAt = [2]digest{ownState, n.state}, time.Now()
	}
	return nil
}
