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

// acceptRetryDelay is the wait after Accept has failed for a temporary reason, such as a lack of
// file descriptors.
const acceptRetryDelay = 100 * time.Millisecond

// A ConnectionLimiter accepts connections, and limits how many are open and how fast they arrive.
type ConnectionLimiter struct {
	MaxTotal      int // the most connections that may be open at once
	MaxPerAddress int // the most that may be open from one address
	// PerSecond limits the rate of new connections, after a first burst of MaxTotal. One address
	// may use a quarter of the rate and of the burst. Zero means no limit.
	PerSecond rate.Limit
	Counters  *Counters // counts each refused connection as too_many_connections

	mu            sync.Mutex
	openByAddress map[netip.Addr]int
	openTotal     int
	totalRate     *rate.Limiter
	rateByAddress map[netip.Addr]*rate.Limiter
}

// Accept runs handle in a new goroutine for each connection, until ctx ends or a handler panics. It
// closes the connections and the listener.
func (c *ConnectionLimiter) Accept(ctx context.Context, l net.Listener, handle func(ctx context.Context, conn net.Conn, from netip.Addr)) error {
	group, ctx := NewGroup(ctx)
	defer l.Close()
	defer context.AfterFunc(ctx, func() { _ = l.Close() })()
	group.Go(func() error {
		for {
			conn, err := l.Accept()
			switch {
			case err == nil:
				c.admit(ctx, group, conn, handle)
			case ctx.Err() != nil:
				return nil //nolint:nilerr // the end of ctx closed the listener
			case errors.Is(err, net.ErrClosed):
				return err
			default:
				wake.Sleep(ctx, acceptRetryDelay)
			}
		}
	})
	return group.Wait()
}

func (c *ConnectionLimiter) admit(ctx context.Context, group Group, conn net.Conn, handle func(context.Context, net.Conn, netip.Addr)) {
	var from netip.Addr
	if tcp, ok := conn.RemoteAddr().(*net.TCPAddr); ok {
		from = tcp.AddrPort().Addr().Unmap()
	}
	admitted := c.takeRateToken(from)
	if admitted {
		admitted = c.addOpen(from, +1)
	}
	if !admitted {
		c.Counters.Add("too_many_connections", 1)
		Abort(conn)
		return
	}
	group.Go(func() error {
		defer c.addOpen(from, -1)
		defer conn.Close()
		defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
		handle(ctx, conn, from)
		return nil
	})
}

// Abort resets a connection. The peer cannot mistake a reset for a normal end of the data, and the
// kernel drops whatever it has not sent yet.
func Abort(conn net.Conn) {
	ResetOnClose(conn)
	_ = conn.Close()
}

// ResetOnClose makes every close of conn act like Abort. That includes the close that the kernel
// makes when the process dies.
func ResetOnClose(conn net.Conn) {
	if tcp, ok := conn.(*net.TCPConn); ok {
		_ = tcp.SetLinger(0) // the connection may be closed already
	}
}

// takeRateToken reports whether the rate limits allow one more connection from an address. If they
// do, the connection is counted against them.
func (c *ConnectionLimiter) takeRateToken(from netip.Addr) bool {
	const maxAddresses = 1024
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.PerSecond == 0 {
		return true
	} else if c.totalRate == nil {
		c.totalRate = rate.NewLimiter(c.PerSecond, c.MaxTotal)
	}
	if c.rateByAddress == nil || len(c.rateByAddress) > maxAddresses {
		c.rateByAddress = map[netip.Addr]*rate.Limiter{}
	}
	if c.rateByAddress[from] == nil {
		c.rateByAddress[from] = rate.NewLimiter(c.PerSecond/4, c.MaxTotal/4)
	}
	allowed := c.rateByAddress[from].Allow()
	if allowed {
		allowed = c.totalRate.Allow()
	}
	return allowed
}

// addOpen adds delta to the number of open connections. If that would exceed a limit, it changes
// nothing and returns false.
func (c *ConnectionLimiter) addOpen(from netip.Addr, delta int) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.openTotal+delta > c.MaxTotal || c.openByAddress[from]+delta > c.MaxPerAddress {
		return false
	}
	if c.openByAddress == nil {
		c.openByAddress = map[netip.Addr]int{}
	}
	c.openTotal += delta
	c.openByAddress[from] += delta
	if c.openByAddress[from] == 0 {
		delete(c.openByAddress, from)
	}
	return true
}
