package group

import (
	"crypto/sha256"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/netip"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"broadside/internal/base/wake"
	"broadside/internal/mode"
	"broadside/internal/mode/webshare/cache"
	"broadside/internal/mode/webshare/wire"
	"broadside/internal/test/must"
)

const address = "http://example.org/a;b.css"

var channel = netip.MustParseAddr("233.19.5.0")

// An air is a simulated radio that connects nodes in virtual time.
type air struct {
	*testing.T
	mu    sync.Mutex
	hosts []*host
	lose  func(wire.Packet) bool
	plain func(wire.Packet) // receives the packets for the plain host, which the test itself acts as
	log   []wire.Packet
}

type host struct {
	*Node
	*port
}

func onAir(t *testing.T, test func(*air)) {
	synctest.Test(t, func(t *testing.T) { test(&air{T: t}) })
}

func (a *air) join() *host {
	c := cache.New(a.TempDir(), 200e6, mode.Disks{})
	number := byte(len(a.hosts) + 1)
	must.NoError(a, c.Load(nil))
	h := &host{
		New(Config{Channels: []netip.Addr{channel}, Rate: 12, Cache: c, Counters: &mode.Counters{}}),
		&port{mac: wire.MAC{2, 5: number}, addr: netip.AddrFrom4([4]byte{192, 168, 49, number}), work: wake.NewSignal()},
	}
	h.port.write = func(datagram []byte, _ netip.Addr) error {
		a.transmit(datagram, h.addr)
		return nil
	}
	a.hosts = append(a.hosts, h)
	go func() { _ = h.run(a.Context(), h.port) }()
	synctest.Wait()
	return h
}

func (a *air) transmit(datagram []byte, from netip.Addr) {
	p, err := wire.Parse(datagram)
	if err != nil {
		a.Error(err)
	}
	a.mu.Lock()
	a.log = append(a.log, p)
	lost := a.lose != nil && a.lose(p)
	a.mu.Unlock()
	if lost {
		return
	}
	time.AfterFunc(time.Millisecond, func() {
		for _, h := range a.hosts {
			if h.addr != from {
				h.handlePacket(h.port, datagram, from, channel)
			}
		}
		if a.plain != nil && p.Sender != plainHostMAC {
			a.plain(p)
		}
	})
}

var plainHostMAC = wire.MAC{2, 5: 99}

func (a *air) sendAsPlainHost(p wire.Packet) {
	p.Sender = plainHostMAC
	a.transmit(p.Append(nil), netip.MustParseAddr("192.168.49.99"))
}

func (a *air) sent(kind wire.Type) (all []wire.Packet) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, p := range a.log {
		if p.Type == kind {
			all = append(all, p)
		}
	}
	return all
}

func randomBytes(seed byte, size int) []byte {
	b := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b)
	return b
}

// storeOriginCopy gives a host a copy that appears to come from the origin.
func (a *air) storeOriginCopy(h *host, body []byte, age time.Duration) *cache.Entry {
	e := &cache.Entry{Size: int64(len(body)), Date: time.Now().Add(-age).UnixMilli(), Meta: cache.Meta{
		URL: address, Status: 200, Header: http.Header{"Content-Type": {"x/y"}}, SHA256: fmt.Sprintf("%x", sha256.Sum256(body)),
	}}
	e.SetAge(age)
	a.store(h, e, body)
	return e
}

func (a *air) store(h *host, e *cache.Entry, body []byte) {
	spool, err := h.Cache.Spool()
	must.NoError(a, err)
	_, err = spool.Write(body)
	must.NoError(a, err)
	must.NoError(a, spool.Commit(e))
}

func (a *air) fetch(h *host, have *cache.Entry) (*cache.Entry, error) {
	return h.Fetch(a.Context(), Want{URL: address, Have: have, Check: func(*cache.Entry) error { return nil }})
}

func (a *air) expect(h *host, have *cache.Entry, want []byte) *cache.Entry {
	a.Helper()
	e, err := a.fetch(h, have)
	must.NoError(a, err)
	body, err := h.Cache.Open(e)
	must.NoError(a, err)
	defer body.Close()
	if got, err := io.ReadAll(body); err != nil || string(got) != string(want) {
		a.Fatalf("the wrong %d bytes from %s: %v", len(got), e.Neighbour, err)
	}
	return e
}
