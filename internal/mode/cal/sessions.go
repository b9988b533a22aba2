package cal

import (
	"context"
	"crypto/tls"
	"errors"
	"math/rand/v2"
	"net"
	"net/netip"
	"time"

	"broadside/internal/mode"
	"broadside/internal/mode/cal/credential"
	"broadside/internal/mode/cal/dnssd"
	"broadside/internal/mode/cal/protocol"
)

const (
	maxSessions, maxSessionsEach = 32, 3
	// A handshake costs signatures, and anyone may begin one.
	handshakesPerSecond = 8
	connectTime         = 1500 * time.Millisecond
)

// host serves the sessions that others start.
func (m *Mode) host(ctx context.Context, listener net.Listener, p *parts) error {
	door := mode.ConnectionLimiter{MaxTotal: maxSessions, MaxPerAddress: maxSessionsEach, PerSecond: handshakesPerSecond, Counters: &m.counters}
	return door.Accept(ctx, listener, func(ctx context.Context, plain net.Conn, _ netip.Addr) {
		if conn := tls.Server(plain, p.credential.TLS(false)); m.shake(ctx, conn) {
			m.note(protocol.Serve(ctx, abrupt{conn}, credential.Peer(conn), p.depot, &m.counters))
		}
	})
}

func (m *Mode) shake(ctx context.Context, conn *tls.Conn) bool {
	mode.KeepQueueShort(conn.NetConn())
	ctx, cancel := context.WithTimeout(ctx, protocol.Patience)
	defer cancel()
	if err := conn.HandshakeContext(ctx); err != nil {
		m.counters.Add("handshakes_failed", 1)
		return false
	}
	m.counters.Add("sessions", 1)
	return true
}

func (m *Mode) note(err error) {
	if err != nil {
		m.counters.Add("sessions_broken", 1)
	}
}

// abrupt closes without TLS's farewell, which could wait for a peer that has gone.
// end_session is the farewell.
type abrupt struct{ *tls.Conn }

func (a abrupt) Close() error { return a.NetConn().Close() }

// A caller starts sessions on one interface.
type caller struct {
	*Mode
	*parts
	link  mode.Link
	agent *dnssd.Agent
}

// visit is CAL's start_session and end_session. It discovers the consumers, and tries
// each in turn for as long as use is needed.
func (c *caller) visit(ctx context.Context, needed func() bool, use func(consumer string, s protocol.Client) error) {
	found := c.agent.Browse(ctx)
	for _, i := range rand.Perm(len(found)) { // so that no false advertisement is always first
		if ctx.Err() == nil && needed() {
			c.call(ctx, found[i], use)
		}
	}
}

func (c *caller) call(ctx context.Context, address netip.AddrPort, use func(string, protocol.Client) error) {
	attempt, giveUp := context.WithTimeout(ctx, connectTime)
	defer giveUp()
	plain, err := c.link.Dial(attempt, address)
	if err != nil {
		c.counters.Add("connections_failed", 1)
		return
	}
	defer plain.Close()
	if conn := tls.Client(plain, c.credential.TLS(true)); c.shake(ctx, conn) {
		c.note(protocol.Call(ctx, abrupt{conn}, &c.counters, func(s protocol.Client) error { return use(credential.Peer(conn).Name, s) }))
	}
}

// isRefusal reports whether a session can go on after err.
func isRefusal(err error) bool { return errors.As(err, new(protocol.Reason)) }
