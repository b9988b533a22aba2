package mode

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"broadside/internal/base/wake"
)

// acceptPause follows a failure such as a lack of descriptors, which passes.
const acceptPause = 100 * time.Millisecond

// A Door bounds the connections that a listener has open.
type Door struct {
	Most, MostEach int // in all, and from one address
	// PerSecond, unless it is 0, paces new ones after a burst of Most. One address may have a quarter.
	PerSecond rate.Limit
	Counters  *Counters // gets too_many_connections

	mu    sync.Mutex
	open  map[netip.Addr]int
	all   int
	pace  *rate.Limiter
	paces map[netip.Addr]*rate.Limiter
}

// Accept runs handle for each connection, until ctx ends or a handler panics. It
// closes the connections and the listener.
func (d *Door) Accept(ctx context.Context, l net.Listener, handle func(ctx context.Context, conn net.Conn, from netip.Addr)) error {
	group, ctx := NewGroup(ctx)
	defer l.Close()
	defer context.AfterFunc(ctx, func() { _ = l.Close() })()
	group.Go(func() error {
		for {
			conn, err := l.Accept()
			switch {
			case err == nil:
				d.admit(ctx, group, conn, handle)
			case ctx.Err() != nil:
				return nil //nolint:nilerr // the end of ctx closed the listener
			case errors.Is(err, net.ErrClosed):
				return err
			default:
				wake.Sleep(ctx, acceptPause)
			}
		}
	})
	return group.Wait()
}

func (d *Door) admit(ctx context.Context, group Group, conn net.Conn, handle func(context.Context, net.Conn, netip.Addr)) {
	var from netip.Addr
	if tcp, ok := conn.RemoteAddr().(*net.TCPAddr); ok {
		from = tcp.AddrPort().Addr().Unmap()
	}
	if !d.allow(from) || !d.count(from, +1) {
		d.Counters.Add("too_many_connections", 1)
		Abort(conn)
		return
	}
	group.Go(func() error {
		defer d.count(from, -1)
		defer conn.Close()
		defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
		handle(ctx, conn, from)
		return nil
	})
}

// Abort resets a connection. The peer cannot take that for a proper end, and the kernel
// is left nothing to go on sending.
func Abort(conn net.Conn) {
	ResetOnClose(conn)
	_ = conn.Close()
}

// ResetOnClose makes any close an Abort, also the one that the kernel makes for a process
// that has died.
func ResetOnClose(conn net.Conn) {
	if tcp, ok := conn.(*net.TCPConn); ok {
		_ = tcp.SetLinger(0) // it may be closed already
	}
}

func (d *Door) allow(from netip.Addr) bool {
	const maxAddresses = 1024
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.PerSecond == 0 {
		return true
	} else if d.pace == nil {
		d.pace = rate.NewLimiter(d.PerSecond, d.Most)
	}
	if d.paces == nil || len(d.paces) > maxAddresses {
		d.paces = map[netip.Addr]*rate.Limiter{}
	}
	if d.paces[from] == nil {
		d.paces[from] = rate.NewLimiter(d.PerSecond/4, d.Most/4)
	}
	return d.paces[from].Allow() && d.pace.Allow()
}

func (d *Door) count(from netip.Addr, delta int) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.all+delta > d.Most || d.open[from]+delta > d.MostEach {
		return false
	}
	if d.open == nil {
		d.open = map[netip.Addr]int{}
	}
	d.all += delta
	d.open[from] += delta
	if d.open[from] == 0 {
		delete(d.open, from)
	}
	return true
}
