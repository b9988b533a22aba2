package node_test

// These tests change a running node's subscriptions, trusted CAs, quota or radio.

import (
	"testing"
	"time"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/status"
	"broadside/internal/test/must"
	"broadside/rawlink"
)

func TestSubscriptionsChangeDuringAContact(t *testing.T) {
	w := newWorld(t, 1)
	uk, fr := w.PublishOne("uk/a", 5000), w.PublishOne("fr/a", 5000)
	w.addCar("*").install(uk, fr)
	receiver := w.addCar()
	w.connectAll(clean)
	w.Run(time.Second)
	receiver.resubscribe("maps/uk")
	w.waitFor(300*time.Millisecond, "the first subscription", receiver.has(uk[1:]))
	receiver.resubscribe("maps/uk", "maps/fr")
	w.waitFor(300*time.Millisecond, "the second", receiver.has(fr))

	receiver.resubscribe("maps/uk")
	must.Get(receiver.Store.Remove(func(provider, name string) bool { return !receiver.subscribe.Match(provider, name) }))
	w.Run(5 * time.Second)
	if got := receiver.Report().Count(); got != (status.FileCounts{Total: 1, Complete: 1, Bytes: 5000}) {
		t.Fatalf("after a removal: %+v", got)
	}
	receiver.resubscribe("maps")
	w.waitFor(300*time.Millisecond, "the removed file", receiver.has(fr))
}

func TestUnsubscribingEndsATransfer(t *testing.T) {
	w := newWorld(t, 2)
	w.addCar("*").install(w.PublishOne("large", 8<<20))
	receiver := w.addCar("*")
	w.connectAll(clean)
	w.waitFor(time.Second, "a start", func() bool { return receiver.Report().Bytes.Received > 1<<20 })
	if got := receiver.Report().Transfers(); len(got) != 1 || got[0].Name != "large" || got[0].Received == 0 {
		t.Errorf("the transfers are %+v", got)
	}
	receiver.resubscribe()
	must.Get(receiver.Store.Remove(func(_, _ string) bool { return true }))
	before := receiver.Report().Bytes.Received
	w.Run(3 * time.Second)
	if got := receiver.Report(); got.Bytes.Received != before || len(got.Files())+len(got.Health) > 0 {
		t.Errorf("%d more bytes, files %v, warnings %v", got.Bytes.Received-before, got.Files(), got.Health)
	}
}

func TestTrustChangesDuringAContact(t *testing.T) {
	w := newWorld(t, 3)
	v := w.PublishOne("a", 5000)
	other := must.Get(certs.NewCA(w.Random)).Authority()
	w.addCar("*").install(v)
	receiver := w.addCar()
	trust := func(ca certs.Authority) {
		must.NoError(t, receiver.Store.SetAuthorities(ca))
		receiver.resubscribe("*")
	}
	trust(other)
	w.connectAll(clean)
	w.waitFor(time.Second, "a refusal", receiver.refused("untrusted_provider"))
	w.Run(time.Second)
	trust(w.CA.Authority())
	w.waitFor(300*time.Millisecond, "the file", receiver.has(v))
	trust(other)
	if !receiver.warns("files_not_shared") {
		t.Error("a distrusted file is still passed on")
	}
	trust(w.CA.Authority())
	if receiver.warns("files_not_shared") {
		t.Error("the file is not passed on again")
	}
}

func TestFileThatDoesNotFitHoldsUpNoOther(t *testing.T) {
	w := newWorld(t, 4)
	large := w.PublishOne("large", 1<<20)
	small := w.PublishMany(20, 10_000)
	w.addCar("*").install(large, small)
	receiver := w.addCar("*")
	receiver.Store.SetLimits(filestore.Limits{Quota: 1 << 20})
	w.connectAll(clean)
	w.waitFor(time.Second, "the small files", receiver.has(small))
	w.Run(time.Minute)
	if tries := receiver.Report().Counters.Dropped["no_room_in_store"]; tries == 0 || tries > 20 {
		t.Errorf("the large file was tried %d times in a minute", tries)
	}
	receiver.Store.SetLimits(filestore.Limits{})
	receiver.resubscribe("*")
	w.waitFor(time.Second, "the large file", receiver.has(large[1:]))
}

func TestNodeContinuesWithAnotherRadio(t *testing.T) {
	w := newWorld(t, 5)
	v := w.PublishOne("large", 4<<20)
	w.addCar("*").install(v)
	receiver := w.addCar("*")
	w.connectAll(clean)
	w.waitFor(time.Second, "a start", func() bool { return receiver.Report().Bytes.Received > 1<<20 })
	receiver.Node.SetRadio(w.Now(), rawlink.Addr{}, 0)
	before := receiver.Report().Counters.FramesSent
	w.Path = nil
	w.Run(3 * time.Second)
	if got := receiver.Report(); got.Counters.FramesSent != before || len(got.Peers.Peers) > 0 || receiver.Store.Pending() {
		t.Errorf("with no radio: %d frames, peers %v, uncommitted %v", got.Counters.FramesSent-before, got.Peers.Peers, receiver.Store.Pending())
	}
	receiver.Addr[1], receiver.MaxFrame = 7, 1500
	receiver.Node.SetRadio(w.Now(), receiver.Addr, receiver.MaxFrame)
	w.connectAll(clean)
	w.waitFor(2*time.Second, "the rest", receiver.has(v))
}
