// Package dnssd advertises and finds CAL's consumers on one interface, using DNS-SD (RFC 6763) over
// multicast DNS (RFC 6762). It makes no connections, and does not check who a consumer is.
package dnssd

import (
	"context"
	"crypto/rand"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"broadside/internal/base/wake"
	"broadside/internal/mode"
)

const (
	maxDatagram = 9000
	maxFound    = 32
	// foundExpiry is how long a consumer counts as in range after its last advertisement. It is
	// much shorter than the TTL of the records, because a consumer may drive out of range.
	foundExpiry = 3 * time.Second
	// gatherTime is how long Browse waits for more answers after the first.
	gatherTime = 50 * time.Millisecond
)

var mdnsGroup = netip.MustParseAddrPort("224.0.0.251:5353")

// An Agent is the multicast DNS responder and querier for one interface.
type Agent struct {
	link                                     mode.Link
	conn                                     *net.UDPConn
	own                                      instance
	queryLimit, multicastLimit, unicastLimit *rate.Limiter
	consumerFound                            wake.Signal

	mu    sync.Mutex
	found map[netip.AddrPort]time.Time
}

// Open returns an agent that advertises port, unless port is 0. The instance name is random, so it
// reveals nothing about the device, and no probing for name conflicts is needed.
func Open(ctx context.Context, link mode.Link, port uint16) (*Agent, error) {
	conn, err := link.ListenMulticast(ctx, mdnsGroup.Port(), 255, mdnsGroup.Addr())
	return &Agent{
		link: link, conn: conn, own: instance{strings.ToLower(rand.Text()[:16]), link.Addr(), port},
		queryLimit: rate.NewLimiter(1, 1), multicastLimit: rate.NewLimiter(1, 1), unicastLimit: rate.NewLimiter(20, 20),
		consumerFound: wake.NewSignal(), found: map[netip.AddrPort]time.Time{},
	}, err
}

// Run answers queries and receives the answers for Browse, until ctx ends. This is CAL's publish
// service.
func (a *Agent) Run(ctx context.Context) error {
	if a.own.port != 0 {
		a.send(a.own.announcement(), mdnsGroup)
	}
	return a.link.ReadDatagrams(ctx, a.conn, maxDatagram, a.handleDatagram)
}

func (a *Agent) send(datagram []byte, to netip.AddrPort) {
	_, _ = a.conn.WriteToUDPAddrPort(datagram, to) // a device that misses it asks again
}

// sendLimited sends a datagram, or drops it if it exceeds the rate limit.
func (a *Agent) sendLimited(limit *rate.Limiter, datagram []byte, to netip.AddrPort) {
	allowed := limit.Allow()
	if allowed {
		a.send(datagram, to)
	}
}

func (a *Agent) handleDatagram(datagram []byte, from netip.AddrPort) {
	result := a.own.parse(datagram, from.Port() != mdnsGroup.Port())
	switch {
	case result.advertisedPort != 0:
		a.addConsumer(netip.AddrPortFrom(from.Addr(), result.advertisedPort))
	case result.answer == nil:
	case result.direct:
		a.sendLimited(a.unicastLimit, result.answer, from)
	default:
		a.sendLimited(a.multicastLimit, result.answer, mdnsGroup)
	}
}

func (a *Agent) addConsumer(consumer netip.AddrPort) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.expire()
	if _, known := a.found[consumer]; known || len(a.found) < maxFound {
		a.found[consumer] = time.Now()
		a.consumerFound.Notify()
	}
}

func (a *Agent) expire() {
	maps.DeleteFunc(a.found, func(_ netip.AddrPort, at time.Time) bool { return time.Since(at) > foundExpiry })
}

// Browse returns the consumers in range, in no particular order. It takes up to about a second.
func (a *Agent) Browse(ctx context.Context) []netip.AddrPort {
	a.sendLimited(a.queryLimit, query(), mdnsGroup)
	a.consumerFound.Wait(ctx, time.Second)
	wake.Sleep(ctx, gatherTime)
	a.mu.Lock()
	defer a.mu.Unlock()
	a.expire()
	return slices.Collect(maps.Keys(a.found))
}
