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
	maxSessions           = 32
	maxSessionsPerAddress = 3
	// Handshakes are rate limited, because each costs signature operations and anyone can start
	// one.
	handshakesPerSecond = 8
	connectTimeout      = 1500 * time.Millisecond
)

// acceptSessions serves the sessions that other devices start.
func (m *Mode) acceptSessions(ctx context.Context, listener net.Listener, p *components) error {
	limiter := mode.ConnectionLimiter{MaxTotal: maxSessions, MaxPerAddress: maxSessionsPerAddress, PerSecond: handshakesPerSecond, Counters: &m.counters}
	return limiter.Accept(ctx, listener, func(ctx context.Context, plain net.Conn, _ netip.Addr) {
		conn := tls.Server(plain, p.credential.TLS(false))
		ok := m.handshake(ctx, conn)
		if ok {
			m.countIfBroken(protocol.Serve(ctx, fastCloseConn{conn}, credential.Peer(conn), p.depot, &m.counters))
		}
	})
}

func (m *Mode) handshake(ctx context.Context, conn *tls.Conn) bool {
	mode.KeepQueueShort(conn.NetConn())
	ctx, cancel := context.WithTimeout(ctx, protocol.Timeout)
	defer cancel()
	if err := conn.HandshakeContext(ctx); err != nil {
		m.counters.Add("handshakes_failed", 1)
		return false
	}
	m.counters.Add("sessions", 1)
	return true
}

func (m *Mode) countIfBroken(err error) {
	if err != nil {
		m.counters.Add("sessions_broken", 1)
	}
}

// A fastCloseConn closes without sending TLS's close_notify, which could block if the peer has
// gone. The end_session message already marks a normal end.
type fastCloseConn struct{ *tls.Conn }

func (c fastCloseConn) Close() error { return c.NetConn().Close() }

// A client starts sessions with the consumers on one interface.
type client struct {
	*Mode
	*components
	link  mode.Link
	agent *dnssd.Agent
}

// forEachConsumer discovers the consumers in range. As long as needed returns true, it starts a
// session with each in turn and passes it to use. This is CAL's start_session and end_session.
func (c *client) forEachConsumer(ctx context.Context, needed func() bool, use func(consumer string, s protocol.Client) error) {
	found := c.agent.Browse(ctx)
	for _, i := range rand.Perm(len(found)) { // in random order, so that a false advertisement cannot always come first
		if ctx.Err() == nil && needed() {
			c.runSession(ctx, found[i], use)
		}
	}
}

func (c *client) runSession(ctx context.Context, address netip.AddrPort, use func(string, protocol.Client) error) {
	dialCtx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	plain, err := c.link.Dial(dialCtx, address)
	if err != nil {
		c.counters.Add("connections_failed", 1)
		return
	}
	defer plain.Close()
	conn := tls.Client(plain, c.credential.TLS(true))
	ok := c.handshake(ctx, conn)
	if ok {
		c.countIfBroken(protocol.RunClient(ctx, fastCloseConn{conn}, &c.counters, func(s protocol.Client) error { return use(credential.Peer(conn).Name, s) }))
	}
}

// isRefusal reports whether err is a refusal, after which the session can continue.
func isRefusal(err error) bool { return errors.As(err, new(protocol.Reason)) }
