// Package dnssd advertises and finds CAL's consumers on one interface, by DNS-SD
// (RFC 6763) over multicast DNS (RFC 6762).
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
	// freshness is far under the records' own life, as an advertiser may be driven away.
	freshness = 3 * time.Second
	// gatherTime lets more than the first answer come in.
	gatherTime = 50 * time.Millisecond
)

var group = netip.MustParseAddrPort("224.0.0.251:5353")

// An Agent is one interface's responder and querier.
type Agent struct {
	link                        mode.Link
	conn                        *net.UDPConn
	own                         instance
	queries, multicast, unicast *rate.Limiter
	news                        wake.Signal

	mu    sync.Mutex
	found map[netip.AddrPort]time.Time
}

// Open returns an agent that advertises port, unless that is 0. Its name is random, and
// so tells a passer-by nothing and needs no probing.
func Open(ctx context.Context, link mode.Link, port uint16) (*Agent, error) {
	conn, err := link.ListenMulticast(ctx, group.Port(), 255, group.Addr())
	return &Agent{
		link: link, conn: conn, own: instance{strings.ToLower(rand.Text()[:16]), link.Addr(), port},
		queries: rate.NewLimiter(1, 1), multicast: rate.NewLimiter(1, 1), unicast: rate.NewLimiter(20, 20),
		news: wake.NewSignal(), found: map[netip.AddrPort]time.Time{},
	}, err
}

// Run is CAL's publish service. It also hears the answers for Browse, until ctx ends.
func (a *Agent) Run(ctx context.Context) error {
	if a.own.port != 0 {
		a.send(a.own.announcement(), group)
	}
	return a.link.ReadDatagrams(ctx, a.conn, maxDatagram, a.hear)
}

func (a *Agent) send(datagram []byte, to netip.AddrPort) {
	_, _ = a.conn.WriteToUDPAddrPort(datagram, to) // whoever misses it asks again
}

func (a *Agent) hear(datagram []byte, from netip.AddrPort) {
	switch h := a.own.read(datagram, from.Port() != group.Port()); {
	case h.advertised != 0:
		a.note(netip.AddrPortFrom(from.Addr(), h.advertised))
	case h.answer == nil:
	case h.direct && a.unicast.Allow():
		a.send(h.answer, from)
	case !h.direct && a.multicast.Allow():
		a.send(h.answer, group)
	}
}

func (a *Agent) note(consumer netip.AddrPort) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.expire()
	if _, known := a.found[consumer]; known || len(a.found) < maxFound {
		a.found[consumer] = time.Now()
		a.news.Notify()
	}
}

func (a *Agent) expire() {
	maps.DeleteFunc(a.found, func(_ netip.AddrPort, at time.Time) bool { return time.Since(at) > freshness })
}

// Browse returns the consumers in range, in no order. It takes up to a second.
func (a *Agent) Browse(ctx context.Context) []netip.AddrPort {
	if a.queries.Allow() {
		a.send(query(), group)
	}
	a.news.Wait(ctx, time.Second)
	wake.Sleep(ctx, gatherTime)
	a.mu.Lock()
	defer a.mu.Unlock()
	a.expire()
	return slices.Collect(maps.Keys(a.found))
}
