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
	// An attempt goes on for dialPatience even if nobody waits, to learn of a slow origin.
	dialPatience = 15 * time.Second
	maxAttempts  = 512
	maxHosts     = 1024
)

// A patience says how long a connection is awaited.
type patience struct {
	alone  time.Duration // before the neighbours are asked too
	page   time.Duration // before the error page, if no neighbour has the document
	tunnel time.Duration // if there is no other way
}

var (
	hopeful  = patience{800 * time.Millisecond, 2300 * time.Millisecond, dialPatience}
	doubtful = patience{100 * time.Millisecond, 1400 * time.Millisecond, 2300 * time.Millisecond}

	errSilent    = errors.New("it does not answer")
	errLured     = errors.New("a neighbour's copy redirects to a private origin")
	errForbidden = errors.New("the proxy does not connect others to this device's own or link-local addresses")
)

// A reach connects to origins, and remembers how that went. Each request has a new
// connection: an idle one says nothing of whether the internet is still there.
type reach struct {
	resolver *net.Resolver // nil for the system's

	mu       sync.Mutex
	down     bool                     // the last attempt failed or was overdue
	took     map[string]time.Duration // by host and port; negative if it failed or was overdue
	attempts int
}

// An attempt is a connection being made.
type attempt struct {
	patience
	reach *reach
	to    string
	start time.Time
	done  chan struct{}

	mu        sync.Mutex
	conn      net.Conn
	err       error
	abandoned bool
	private   netip.Addr // one that was tried
}

func (r *reach) note(to string, took time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.took == nil || len(r.took) >= maxHosts {
		r.took = map[string]time.Duration{}
	}
	r.took[to], r.down = took, took < 0
}

func (r *reach) enter(to string) (_ patience, ok bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	p, took := hopeful, r.took[to]
	if r.down || took < 0 {
		p = doubtful
	}
	ok = r.attempts < maxAttempts
	if ok {
		r.attempts++
	}
	return patience{max(p.alone, 2*took), max(p.page, 2*took), max(p.tunnel, 2*took)}, ok
}

func (r *reach) leave() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.attempts--
}

// connect begins an attempt, whose connection must be used or abandoned.
func (r *reach) connect(ctx context.Context, to string) *attempt {
	a := &attempt{reach: r, to: to, start: time.Now(), done: make(chan struct{}), err: errors.New("too many connections are being made")}
	var ok bool
	a.patience, ok = r.enter(to)
	if !ok {
		close(a.done)
		return a
	}
	group, life := mode.NewGroup(context.WithoutCancel(ctx))
	group.Go(func() error {
		defer close(a.done)
		defer r.leave()
		a.finish((&net.Dialer{Timeout: dialPatience, Resolver: r.resolver, ControlContext: a.inspect}).DialContext(life, "tcp", to))
		return nil
	})
	return a
}

// inspect sees each address that the name has led to, before a packet goes there.
func (a *attempt) inspect(ctx context.Context, _, address string, _ syscall.RawConn) error {
	to, err := netip.ParseAddrPort(address)
	if err != nil {
		return err
	}
	ip := to.Addr().Unmap()
	own, near := nearby(ip)
	if near || !isPublic(ip) {
		a.mu.Lock()
		a.private = ip
		a.mu.Unlock()
		if listed, lured := ctx.Value(luredKey{}).(func(netip.Addr) bool); lured && !listed(ip) {
			return errLured
		}
	}
	if ctx.Value(guestKey{}) != nil && (own || ip.IsLinkLocalUnicast()) {
		return errForbidden
	}
	return nil
}

func (a *attempt) finish(conn net.Conn, err error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.conn, a.err = conn, err
	if err == nil {
		a.reach.note(a.to, time.Since(a.start))
	} else if !a.abandoned && !errors.Is(err, errForbidden) { // else the news may be old
		a.reach.note(a.to, -1)
	}
	if a.abandoned && err == nil {
		_ = conn.Close() // it was never used
	}
}

// wait returns the connection, if it is there by that long after the start.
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
		return nil, cmp.Or(ctx.Err(), errSilent)
	}
}

// privateAddress returns one of the host's that is not public, or the zero value.
func (a *attempt) privateAddress() netip.Addr {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.private
}

// abandon closes the connection, now or when it has been made.
func (a *attempt) abandon() {
	a.mu.Lock()
	defer a.mu.Unlock()
	select {
	case <-a.done:
	default:
		if a.conn == nil && time.Since(a.start) >= a.alone {
			a.reach.note(a.to, -1)
		}
	}
	a.abandoned = true
	if a.conn != nil {
		_ = a.conn.Close() // it was never used
	}
}

// idlePatience ends a connection on which nothing moves.
const idlePatience = 5 * time.Minute

// A watched connection fails once it has been idle, both ways, for idlePatience.
type watched struct{ net.Conn }

func (c watched) Read(b []byte) (int, error) {
	_ = c.SetDeadline(time.Now().Add(idlePatience)) // if it is closed, Read says so
	return c.Conn.Read(b)
}

func (c watched) Write(b []byte) (int, error) {
	_ = c.SetDeadline(time.Now().Add(idlePatience)) // if it is closed, Write says so
	return c.Conn.Write(b)
}
