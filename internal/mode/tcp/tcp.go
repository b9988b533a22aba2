// Package tcp is Broadside-IP: sync over TCP, for links that raw frames cannot pass. A
// second node works on the device's store, and this package carries its frames.
// docs/modes/tcp.md describes it.
package tcp

import (
	"context"
	"crypto/rand"
	"fmt"
	"net"
	"net/netip"
	"sync/atomic"
	"time"

	"broadside/internal/base/text"
	"broadside/internal/mode"
	"broadside/internal/node"
	"broadside/internal/node/engine"
	"broadside/internal/status"
)

const (
	maxPeers = 8
	// acceptsPerSecond keeps made-up ids from filling the node's table.
	acceptsPerSecond = 20
	hangTime         = 30 * time.Second
)

// Config is what the mode needs of the daemon.
type Config struct {
	Port          uint16
	NewSecondNode func(node.Config) (*engine.Engine, func(context.Context))
	Radio         func() status.Radio
	Neighbours    func() []node.Neighbour // of raw sync
}

// A Mode is the mode.Mode.
type Mode struct {
	cfg      Config
	hub      *hub
	counters mode.Counters
	turnedAt atomic.Pointer[time.Time] // the node, last; nil while there is none
}

// New returns the mode, with an id that lasts until the daemon ends.
func New(cfg Config) *Mode {
	m := &Mode{cfg: cfg}
	m.hub = newHub(&m.counters)
	rand.Read(m.hub.id[:])
	m.hub.id[0] &^= 1 // so that it is not the broadcast address
	return m
}

// Run implements mode.Mode.
func (m *Mode) Run(ctx context.Context) error {
	group, ctx := mode.NewGroup(ctx)
	e, attend := m.cfg.NewSecondNode(node.Config{Context: ctx, Congested: m.hub.congested, Name: m.hub.name})
	defer m.turnedAt.Store(nil)
	for _, loop := range append(e.Loops(m.turn), attend) {
		group.Go(func() error {
			loop(ctx)
			return nil
		})
	}
	group.Go(func() error { return e.RunLink(ctx, m.hub.link(ctx, e.Wake)) })
	return group.Wait()
}

func (m *Mode) turn(time.Duration) {
	if last := m.turnedAt.Load(); last == nil || time.Since(*last) > time.Second {
		m.turnedAt.Store(new(time.Now()))
	}
}

// Serve implements mode.Mode.
func (m *Mode) Serve(ctx context.Context, link mode.Link) error {
	listener, err := link.Listen(ctx, m.cfg.Port)
	if err != nil {
		return err
	}
	defer listener.Close()
	udp, err := link.ListenUDP(ctx, m.cfg.Port)
	if err != nil {
		return err
	}
	group, ctx := mode.NewGroup(ctx)
	s := &scout{Mode: m, link: link, group: group, heard: map[netip.Addr]*neighbour{}}
	door := mode.Door{Most: 2 * maxPeers, MostEach: 2, PerSecond: acceptsPerSecond, Counters: &m.counters}
	group.Go(func() error { return s.announce(ctx, udp) })
	group.Go(func() error {
		return link.Hear(ctx, udp, maxAnnouncement, func(b []byte, from netip.AddrPort) { s.hear(ctx, b, from.Addr()) })
	})
	group.Go(func() error {
		return door.Accept(ctx, listener, func(ctx context.Context, conn net.Conn, from netip.Addr) {
			m.hub.talk(ctx, conn, from, hostPatience)
		})
	})
	return group.Wait()
}

// Report implements mode.Mode.
func (m *Mode) Report() mode.Report {
	counts := m.counters.Snapshot()
	r := mode.Report{
		Summary: fmt.Sprintf("%s connected, %s received, %s sent",
			text.Count(m.hub.count(), "peer"), text.Bytes(counts["bytes_received"]), text.Bytes(counts["bytes_sent"])),
		Counters: counts,
	}
	if last := m.turnedAt.Load(); last != nil && time.Since(*last) > hangTime {
		r.Health = []status.Warning{{Code: "mode_failed", Message: "[tcp] is not working: it has hung", Hint: "Restart the daemon. Raw sync goes on."}}
	}
	return r
}

// Routes implements mode.Mode.
func (m *Mode) Routes() map[string]status.Route { return nil }
