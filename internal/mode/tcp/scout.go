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
	// restTime is how long two devices that found nothing to do are left, unless one changes.
	restTime = 30 * time.Second
	// leastGap is between calls to one neighbour, so that a refusal is not asked for again at once.
	leastGap = 200 * time.Millisecond
	// rawLife spares the radio's node a question for each announcement.
	rawLife = 50 * time.Millisecond
)

// A scout finds the neighbours on one interface, and calls those that differ.
type scout struct {
	*Mode
	link  mode.Link
	group mode.Group

	mu    sync.Mutex
	heard map[netip.Addr]*neighbour
	calls int
	raw   []node.Neighbour
	rawAt time.Time
}

type neighbour struct {
	announcement
	heardAt, calledAt time.Time
	hangUp            func()    // nil unless it is being called
	rested            [2]digest // this device's and its own, when a call last ran out of work
	restedAt          time.Time
}

func (s *scout) announce(ctx context.Context, udp *net.UDPConn) error {
	to := netip.AddrPortFrom(s.link.Broadcast(), s.cfg.Port)
	for pause := time.Duration(0); wake.Sleep(ctx, pause); {
		if state, ok := s.hub.present(); ok {
			_, _ = udp.WriteToUDPAddrPort(announcement{s.hub.id, s.radioAddress(), state}.marshal(), to) // the next will do
		}
		count := s.census()
		pause = discovery.BeaconInterval(discovery.Crowd{Neighbours: count, Unsettled: count}, s.hub.count() > 0, rand.Float64())
	}
	return nil
}

func (s *scout) radioAddress() (address rawlink.Addr) {
	if radio := s.cfg.Radio(); radio.Interface == s.link.Interface {
		mac, _ := net.ParseMAC(radio.Address) // empty while it is down
		copy(address[:], mac)
	}
	return address
}

// census forgets those that have gone, and counts those in range.
func (s *scout) census() (count int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.heard, func(_ netip.Addr, n *neighbour) bool {
		if time.Since(n.heardAt) < silence {
			count++
		}
		return n.hangUp == nil && time.Since(n.heardAt) > 2*silence
	})
	return count
}

func (s *scout) hear(ctx context.Context, datagram []byte, from netip.Addr) {
	a, ok := parseAnnouncement(datagram)
	if !ok {
		s.counters.Add(faultOf(datagram), 1)
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	n := s.heard[from]
	if n == nil && len(s.heard) == maxNeighbours {
		s.counters.Add("too_many_neighbours", 1)
		return
	} else if n == nil {
		n = &neighbour{}
		s.heard[from] = n
	}
	n.announcement, n.heardAt = a, time.Now()
	switch raw := s.rawReaches(a.radio); {
	case raw && n.hangUp != nil:
		n.hangUp()
	case !raw && n.hangUp == nil && s.calls < maxPeers && s.isDue(n):
		ctx, n.hangUp = context.WithCancel(ctx)
		s.calls++
		s.group.Go(func() error { return s.call(ctx, from, n) })
	}
}

// rawReaches reports whether raw sync hears a radio, and has not greeted it in vain.
func (s *scout) rawReaches(radio rawlink.Addr) bool {
	if time.Since(s.rawAt) > rawLife {
		s.raw, s.rawAt = s.cfg.Neighbours(), time.Now()
	}
	return slices.ContainsFunc(s.raw, func(n node.Neighbour) bool {
		return n.Addr == radio && (n.Answered || !n.Greeted || n.Age < attemptTime)
	})
}

// isDue leaves the call to the device with the lower id.
func (s *scout) isDue(n *neighbour) bool {
	mine, ready := s.hub.present()
	rests := n.rested == [2]digest{mine, n.state} && time.Since(n.restedAt) < restTime
	return ready && mine != n.state && !rests && bytes.Compare(s.hub.id[:], n.id[:]) < 0 && time.Since(n.calledAt) >= leastGap
}

// call makes one attempt. If it fails, the next announcement starts another.
func (s *scout) call(ctx context.Context, address netip.Addr, n *neighbour) error {
	began, idle := time.Now(), false
	attempt, giveUp := context.WithTimeout(ctx, attemptTime)
	defer giveUp()
	if conn, err := s.link.Dial(attempt, netip.AddrPortFrom(address, s.cfg.Port)); err == nil {
		idle = s.hub.talk(ctx, conn, address, callerPatience)
	} else {
		s.counters.Add("attempts_failed", 1)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	n.hangUp()
	n.hangUp, n.calledAt, s.calls = nil, began, s.calls-1
	if idle {
		mine, _ := s.hub.present()
		n.rested, n.restedAt = [2]digest{mine, n.state}, time.Now()
	}
	return nil
}
