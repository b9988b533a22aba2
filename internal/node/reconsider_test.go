package node_test

import (
	"testing"
	"time"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/content/pattern"
	"broadside/internal/node/sim"
	"broadside/internal/status"
	"broadside/internal/test/must"
	"broadside/rawlink"
)

func (c *car) resubscribe(patterns ...string) {
	c.subscribe = nil
	for _, p := range patterns {
		c.subscribe = append(c.subscribe, must.Get(pattern.Parse(p)))
	}
	c.Node.Reconfigure(c.road.Now(), c.subscribe)
}

func (r *road) allInRange() { r.Path = func(_, _ *sim.Device, _ int) sim.Path { return clean } }

func TestSubscriptionsChangeDuringAContact(t *testing.T) {
	r := newRoad(t, 1)
	uk, fr := r.PublishOne("uk/a", 5000), r.PublishOne("fr/a", 5000)
	r.car("*").load(uk, fr)
	b := r.car()
	r.allInRange()
	r.Run(time.Second)
	b.resubscribe("maps/uk")
	r.within(300*time.Millisecond, "the first subscription", b.has(uk[1:]))
	b.resubscribe("maps/uk", "maps/fr")
	r.within(300*time.Millisecond, "the second", b.has(fr))

	b.resubscribe("maps/uk")
	must.Get(b.Store.Remove(func(provider, name string) bool { return !b.subscribe.Match(provider, name) }))
	r.Run(5 * time.Second)
	if got := b.Report().Count(); got != (status.FileCounts{Total: 1, Complete: 1, Bytes: 5000}) {
		t.Fatalf("after a removal: %+v", got)
	}
	b.resubscribe("maps")
	r.within(300*time.Millisecond, "the removed file", b.has(fr))
}

func TestUnsubscribingEndsATransfer(t *testing.T) {
	r := newRoad(t, 2)
	r.car("*").load(r.PublishOne("large", 8<<20))
	b := r.car("*")
	r.allInRange()
	r.within(time.Second, "a start", func() bool { return b.Report().Bytes.Received > 1<<20 })
	if got := b.Report().Transfers(); len(got) != 1 || got[0].Name != "large" || got[0].Received == 0 {
		t.Errorf("the transfers are %+v", got)
	}
	b.resubscribe()
	must.Get(b.Store.Remove(func(_, _ string) bool { return true }))
	before := b.Report().Bytes.Received
	r.Run(3 * time.Second)
	if got := b.Report(); got.Bytes.Received != before || len(got.Files())+len(got.Health) > 0 {
		t.Errorf("%d more bytes, files %v, warnings %v", got.Bytes.Received-before, got.Files(), got.Health)
	}
}

func TestTrustChangesDuringAContact(t *testing.T) {
	r := newRoad(t, 3)
	v, other := r.PublishOne("a", 5000), must.Get(certs.NewCA(r.Random)).Authority()
	r.car("*").load(v)
	b := r.car()
	trust := func(ca certs.Authority) {
		must.NoError(t, b.Store.SetAuthorities(ca))
		b.resubscribe("*")
	}
	trust(other)
	r.allInRange()
	r.within(time.Second, "a refusal", b.refused("untrusted_provider"))
	r.Run(time.Second)
	trust(r.CA.Authority())
	r.within(300*time.Millisecond, "the file", b.has(v))
	trust(other)
	if !b.warns("files_not_shared") {
		t.Error("a distrusted file is still passed on")
	}
	trust(r.CA.Authority())
	if b.warns("files_not_shared") {
		t.Error("the file is not passed on again")
	}
}

func TestFileThatDoesNotFitHoldsUpNoOther(t *testing.T) {
	r := newRoad(t, 4)
	large, small := r.PublishOne("large", 1<<20), r.PublishMany(20, 10_000)
	r.car("*").load(large, small)
	b := r.car("*")
	b.Store.SetLimits(filestore.Limits{Quota: 1 << 20})
	r.allInRange()
	r.within(time.Second, "the small files", b.has(small))
	r.Run(time.Minute)
	if tries := b.Report().Counters.Dropped["no_room_in_store"]; tries == 0 || tries > 20 {
		t.Errorf("the large file was tried %d times in a minute", tries)
	}
	b.Store.SetLimits(filestore.Limits{})
	b.resubscribe("*")
	r.within(time.Second, "the large file", b.has(large[1:]))
}

func TestNodeGoesOnWithAnotherRadio(t *testing.T) {
	r := newRoad(t, 5)
	v := r.PublishOne("large", 4<<20)
	r.car("*").load(v)
	b := r.car("*")
	r.allInRange()
	r.within(time.Second, "a start", func() bool { return b.Report().Bytes.Received > 1<<20 })
	b.Node.SetRadio(r.Now(), rawlink.Addr{}, 0)
	before := b.Report().Counters.FramesSent
	r.Path = nil
	r.Run(3 * time.Second)
	if got := b.Report(); got.Counters.FramesSent != before || len(got.Peers.Peers) > 0 || b.Store.Pending() {
		t.Errorf("with no radio: %d frames, peers %v, uncommitted %v", got.Counters.FramesSent-before, got.Peers.Peers, b.Store.Pending())
	}
	b.Addr[1], b.MaxFrame = 7, 1500
	b.Node.SetRadio(r.Now(), b.Addr, b.MaxFrame)
	r.allInRange()
	r.within(2*time.Second, "the rest", b.has(v))
}
