package proxy

import (
	"cmp"
	"context"
	"errors"
	"net"
	"net/netip"
	"sync"
	"syscall"
	"time"

	"broadside/internal/mode"
)

const (
	// dialTimeout is how long an attempt continues, even if nobody waits for it any more. This is
	// how the dialer learns that an origin is slow rather than unreachable.
	dialTimeout = 15 * time.Second
	maxAttempts = 512
	maxHosts    = 1024
)

// timeouts says how long a request waits for a connection, counted from the start of the attempt.
type timeouts struct {
	beforeSearch    time.Duration // until the neighbours are asked as well
	beforeError     time.Duration // until the error page is shown, if no neighbour has the document
	withoutFallback time.Duration // for a request that only the origin can answer
}

var (
	// onlineTimeouts are the normal ones. offlineTimeouts apply if the last attempt, to this host
	// or to any other, failed or was overdue.
	onlineTimeouts  = timeouts{800 * time.Millisecond, 2300 * time.Millisecond, dialTimeout}
	offlineTimeouts = timeouts{100 * time.Millisecond, 1400 * time.Millisecond, 2300 * time.Millisecond}

	errNoAnswer        = errors.New("it does not answer")
	errPrivateRedirect = errors.New("a neighbour's copy redirects to a private origin")
	errForbidden       = errors.New("the proxy does not connect others to this device's own or link-local addresses")
)

// A dialer connects to origins, and remembers the results. Each request gets a new connection,
// because an idle connection does not show whether the internet is still reachable.
type dialer struct {
	resolver *net.Resolver // nil for the system's resolver

	mu       sync.Mutex
	down     bool                     // the last attempt failed or was overdue
	took     map[string]time.Duration // the time to connect, by host and port; negative if the attempt failed or was overdue
	attempts int
}

// An attempt is a connection that is being made.
type attempt struct {
	timeouts
	dialer *dialer
	to     string
	start  time.Time
	done   chan struct{}

	mu        sync.Mutex
	conn      net.Conn
	err       error
	abandoned bool
	private   netip.Addr // a private address that was tried, if any
}

func (d *dialer) record(to string, took time.Duration) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.took == nil || len(d.took) >= maxHosts {
		d.took = map[string]time.Duration{}
	}
	d.took[to] = took
	d.down = took < 0
}

func (d *dialer) beginAttempt(to string) (_ timeouts, ok bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	p := onlineTimeouts
	took := d.took[to]
	if d.down || took < 0 {
		p = offlineTimeouts
	}
	ok = d.attempts < maxAttempts
	if ok {
		d.attempts++
	}
	return timeouts{max(p.beforeSearch, 2*took), max(p.beforeError, 2*took), max(p.withoutFallback, 2*took)}, ok
}

func (d *dialer) endAttempt() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.attempts--
}

// connect starts an attempt. The caller must use its connection, or abandon it.
func (d *dialer) connect(ctx context.Context, to string) *attempt {
	a := &attempt{dialer: d, to: to, start: time.Now(), done: make(chan struct{}), err: errors.New("too many connections are being made")}
	var ok bool
	a.timeouts, ok = d.beginAttempt(to)
	if !ok {
		close(a.done)
		return a
	}
	group, dialCtx := mode.NewGroup(context.WithoutCancel(ctx))
	group.Go(func() error {
		defer close(a.done)
		defer d.endAttempt()
		a.finish((&net.Dialer{Timeout: dialTimeout, Resolver: d.resolver, ControlContext: a.checkAddress}).DialContext(dialCtx, "tcp", to))
		return nil
	})
	return a
}

// checkAddress is called with each address that the host name resolves to, before any packet is
// sent there.
func (a *attempt) checkAddress(ctx context.Context, _, address string, _ syscall.RawConn) error {
	to, err := netip.ParseAddrPort(address)
	if err != nil {
		return err
	}
	ip := to.Addr().Unmap()
	own, near := isOwnOrNearby(ip)
	if near || !isPublic(ip) {
		a.mu.Lock()
		a.private = ip
		a.mu.Unlock()
		if allowed, redirected := ctx.Value(neighbourRedirectKey{}).(func(netip.Addr) bool); redirected && !allowed(ip) {
			return errPrivateRedirect
		}
	}
	if ctx.Value(remoteClientKey{}) != nil && (own || ip.IsLinkLocalUnicast()) {
		return errForbidden
	}
	return nil
}

func (a *attempt) finish(conn net.Conn, err error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.conn, a.err = conn, err
	if err == nil {
		a.dialer.record(a.to, time.Since(a.start))
		// The failure of an abandoned attempt is not recorded, because it may be out of date.
	} else if !a.abandoned && !errors.Is(err, errForbidden) {
		a.dialer.record(a.to, -1)
	}
	if a.abandoned && err == nil {
		_ = conn.Close() // nobody will use the connection
	}
}

// wait returns the connection if it is made within d of the start of the attempt.
func (a *attempt) wait(ctx context.Context, d time.Duration) (net.Conn, error) {
	select {
	case <-a.done:
	case <-ctx.Done():
	case <-time.After(d - time.Since(a.start)):
	}
	select {
	case <-a.done:
		return a.conn, a.err
	default:
		return nil, cmp.Or(ctx.Err(), errNoAnswer)
	}
}

// privateAddress returns an address of the host that is not public, or zero if none was tried.
func (a *attempt) privateAddress() netip.Addr {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.private
}

// abandon closes the connection, either now or as soon as it has been made.
func (a *attempt) abandon() {
	a.mu.Lock()
	defer a.mu.Unlock()
	select {
	case <-a.done:
	default:
		if a.conn == nil && time.Since(a.start) >= a.beforeSearch {
			a.dialer.record(a.to, -1)
		}
	}
	a.abandoned = true
	if a.conn != nil {
		_ = a.conn.Close() // nobody will use the connection
	}
}

// idleTimeout ends a connection that carries no data for this long.
const idleTimeout = 5 * time.Minute

// An idleTimeoutConn fails once it has been idle in both directions for idleTimeout.
type idleTimeoutConn struct{ net.Conn }

func (c idleTimeoutConn) Read(b []byte) (int, error) {
	_ = c.SetDeadline(time.Now().Add(idleTimeout)) // if the connection is closed, Read reports it
	return c.Conn.Read(b)
}

func (c idleTimeoutConn) Write(b []byte) (int, error) {
	_ = c.SetDeadline(time.Now().Add(idleTimeout)) // if the connection is closed, Write reports it
	return c.Conn.Write(b)
}
