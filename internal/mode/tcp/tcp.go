// Package tcp implements Broadside-IP, which is sync over TCP for links that cannot carry raw
// frames. A second node does the syncing with the device's store. This package only carries that
// node's frames, and does not touch the store itself. docs/modes/tcp.md describes it.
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
	// acceptsPerSecond limits new connections, so that a device with made-up ids cannot fill the
	// node's peer table.
	acceptsPerSecond = 20
	// hangTimeout is how long the node's loop may stand still before it is reported as hung.
	hangTimeout = 30 * time.Second
)

// Config is what the mode needs from the daemon.
type Config struct {
	Port          uint16
	NewSecondNode func(node.Config) (*engine.Engine, func(context.Context))
	Radio         func() status.Radio
	Neighbours    func() []node.Neighbour // returns the neighbours that raw sync hears
}

// A Mode implements mode.Mode for sync over TCP.
type Mode struct {
	cfg           Config
	hub           *hub
	counters      mode.Counters
	lastHeartbeat atomic.Pointer[time.Time] // when the node's loop last ran; nil while there is no node
}

// New returns the mode, with an id that lasts until the daemon ends.
func New(cfg Config) *Mode {
	m := &Mode{cfg: cfg}
	m.hub = newHub(&m.counters)
	rand.Read(m.hub.id[:])
	m.hub.id[0] &^= 1 // this keeps the id from being the broadcast address
	return m
}

// Run implements mode.Mode.
func (m *Mode) Run(ctx context.Context) error {
	group, ctx := mode.NewGroup(ctx)
	e, secondaryLoop := m.cfg.NewSecondNode(node.Config{Context: ctx, Congested: m.hub.congested, Name: m.hub.name})
	defer m.lastHeartbeat.Store(nil)
	for _, loop := range append(e.Loops(m.heartbeat), secondaryLoop) {
		group.Go(func() error {
			loop(ctx)
			return nil
		})
	}
	group.Go(func() error { return e.RunLink(ctx, m.hub.link(ctx, e.Wake)) })
	return group.Wait()
}

func (m *Mode) heartbeat(time.Duration) {
	if last := m.lastHeartbeat.Load(); last == nil || time.Since(*last) > time.Second {
		m.lastHeartbeat.Store(new(time.Now()))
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
	d := &discoverer{Mode: m, link: link, group: group, neighbours: map[netip.Addr]*neighbour{}}
	limiter := mode.ConnectionLimiter{MaxTotal: 2 * maxPeers, MaxPerAddress: 2, PerSecond: acceptsPerSecond, Counters: &m.counters}
	group.Go(func() error { return d.announce(ctx, udp) })
	group.Go(func() error {
		return link.ReadDatagrams(ctx, udp, maxAnnouncement, func(b []byte, from netip.AddrPort) { d.handleAnnouncement(ctx, b, from.Addr()) })
	})
	group.Go(func() error {
		return limiter.Accept(ctx, listener, func(ctx context.Context, conn net.Conn, from netip.Addr) {
			m.hub.runConnection(ctx, conn, from, acceptedIdleTimeout)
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
	if last := m.lastHeartbeat.Load(); last != nil && time.Since(*last) > hangTimeout {
		r.Health = []status.Warning{{Code: "mode_failed", Message: "[tcp] is not working: it has hung", Hint: "Restart the daemon. Raw sync goes on."}}
	}
	return r
}

// Routes implements mode.Mode.
func (m *Mode) Routes() map[string]status.Route { return nil }
