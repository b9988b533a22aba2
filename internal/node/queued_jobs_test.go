package node_test

// In each of these tests, something changes while a job or its result is still waiting.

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

func TestSlowAnswerToARepeatedRequestIsAccepted(t *testing.T) {
	w := newWorld(t, 1)
	v := w.PublishOne("map", 5000)
	sender := w.addCar("*").install(v)
	receiver := w.addCar("*").install(v[:1])
	sender.JobTime = 700 * time.Millisecond
	w.connectAll(clean)
	w.waitFor(10*time.Second, "the file", receiver.has(v))
}

// waitForCertificate runs until a Certificate message has just been sent.
func (w *world) waitForCertificate() {
	traffic := countTraffic(w.World)
	w.waitFor(time.Second, "a certificate", func() bool { return traffic.frames[wire.Certificate] > 0 })
}

func TestUnsubscribingDuringACertificateCheckStopsTheFile(t *testing.T) {
	w := newWorld(t, 2)
	v := w.PublishOne("map", 5000)
	w.addCar("*").install(v)
	receiver := w.addCar("*").install(v[:1])
	receiver.restart()
	receiver.JobTime = 50 * time.Millisecond
	w.connectAll(clean)
	w.waitForCertificate()
	w.Run(10 * time.Millisecond)
	receiver.resubscribe()
	receiver.Store.SetLimits(filestore.Limits{Wanted: receiver.subscribe.Match})
	must.Get(receiver.Store.Remove(func(_, _ string) bool { return true }))
	w.Run(2 * time.Second)
	if _, err := os.Stat(receiver.path("map")); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("the file came after all (%v)", err)
	}
}

func TestPatchIsStillDecodedAfterItsKeyIsReplaced(t *testing.T) {
	w := newWorld(t, 3)
	v1 := w.publishText()
	old := w.publishPatch(v1[1], false)
	receiver := w.addCar("*").install(v1)
	receiver.writeEncoding(old, 1)

	w.Signer = must.Get(w.CA.Issue(w.Random, "maps", 2))
	again := old
	again.Record = w.Signer.Provider()
	again.Cert = must.Get(w.Signer.Sign([]certs.Certificate{old.Cert.Certificate}))[0]
	must.Get(receiver.Store.AddProvider(again.Record))
	w.addCar("*").installWithEncodings(again)
	w.connectAll(clean)
	w.waitFor(2*time.Second, "the file", receiver.has([]fixture.Version{again.Version}))
	if got := receiver.Report().Bytes.Received; got > 0 {
		t.Errorf("%d bytes came again", got)
	}
}

func TestBlocksBeingReadAtARevocationAreNotSent(t *testing.T) {
	w := newWorld(t, 4)
	v := w.PublishOne("map", 1_000_000)
	sender := w.addCar("*").install(v)
	receiver := w.addCar("*").install(v[:1])
	sender.JobTime = 300 * time.Millisecond
	w.connectAll(clean)
	traffic := countTraffic(w.World)
	w.waitFor(time.Second, "an order", func() bool { return traffic.frames[wire.Want] > 0 })
	w.Run(10 * time.Millisecond)
	must.Get(sender.Store.AddProvider(w.CA.Revoke(v[1].Record)))
	// The sender hears nothing more from the receiver, so the receiver's order stays in force.
	w.Path = func(from, _ *sim.Device, _ int) sim.Path {
		if from == receiver.Device {
			return sim.Path{}
		}
		return clean
	}
	w.Run(2 * time.Second)
	if frames := traffic.totalFrames(wire.Data, wire.LastData); frames > 0 {
		t.Errorf("%d frames of data were sent", frames)
	}
}
