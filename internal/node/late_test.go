package node_test

import (
	"errors"
	"os"
	"testing"
	"time"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/node/sim"
	"broadside/internal/proto/wire"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/fixture"
)

// In each of these something happens while other work waits its turn.

func TestHolderSlowerThanItsAskersTicketsIsUnderstood(t *testing.T) {
	r := newRoad(t, 1)
	v := r.PublishOne("map", 5000)
	a, b := r.car("*").load(v), r.car("*").load(v[:1])
	a.JobTime = 700 * time.Millisecond
	r.allInRange()
	r.within(10*time.Second, "the file", b.has(v))
}

// awaitCertificate returns when one has just been put on the air.
func (r *road) awaitCertificate() {
	air := watch(r.World)
	r.within(time.Second, "a certificate", func() bool { return air.frames[wire.Certificate] > 0 })
}

func TestUnsubscribingOvertakesACertificate(t *testing.T) {
	r := newRoad(t, 2)
	v := r.PublishOne("map", 5000)
	r.car("*").load(v)
	b := r.car("*").load(v[:1])
	b.restart()
	b.JobTime = 50 * time.Millisecond
	r.allInRange()
	r.awaitCertificate()
	r.Run(10 * time.Millisecond)
	b.resubscribe()
	b.Store.SetLimits(filestore.Limits{Wanted: b.subscribe.Match})
	must.Get(b.Store.Remove(func(_, _ string) bool { return true }))
	r.Run(2 * time.Second)
	if _, err := os.Stat(b.path("map")); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("the file came after all (%v)", err)
	}
}

func TestPatchThatOutlivesItsKeyIsStillDecoded(t *testing.T) {
	r := newRoad(t, 3)
	v1 := r.publishText()
	old, b := r.patched(v1[1], false), r.car("*").load(v1)
	in := must.Get(b.Store.BeginForm(old.Cert, 1))
	layout := certs.NewLayout(in.Blob().Size)
	must.NoError(t, in.Write(0, layout.Blocks(), old.packed[0]))
	in.Close()

	r.Signer = must.Get(r.CA.Issue(r.Random, "maps", 2))
	again := old
	again.Record, again.Cert = r.Signer.Provider(), must.Get(r.Signer.Sign([]certs.Certificate{old.Cert.Certificate}))[0]
	must.Get(b.Store.AddProvider(again.Record))
	r.car("*").seed(again)
	r.Path = sim.Everywhere(clean)
	r.within(2*time.Second, "the file", b.has([]fixture.Version{again.Version}))
	if got := b.Report().Bytes.Received; got > 0 {
		t.Errorf("%d bytes came again", got)
	}
}

func TestBlocksBeingReadAtARevocationAreNotSent(t *testing.T) {
	r := newRoad(t, 4)
	v := r.PublishOne("map", 1_000_000)
	a, b := r.car("*").load(v), r.car("*").load(v[:1])
	a.JobTime = 300 * time.Millisecond
	r.allInRange()
	air := watch(r.World)
	r.within(time.Second, "an order", func() bool { return air.frames[wire.Want] > 0 })
	r.Run(10 * time.Millisecond)
	must.Get(a.Store.AddProvider(r.CA.Revoke(v[1].Record)))
	// The order stays in force if nothing more is heard.
	r.Path = func(from, _ *sim.Device, _ int) sim.Path {
		if from == b.Device {
			return sim.Path{}
		}
		return clean
	}
	r.Run(2 * time.Second)
	if frames := sum(&air.frames, wire.Data, wire.LastData); frames > 0 {
		t.Errorf("%d frames of data were sent", frames)
	}
}
