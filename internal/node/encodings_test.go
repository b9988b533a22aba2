package node_test

// These tests transfer a file as a patch or in compressed form.

import (
	"testing"
	"time"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/test/rig/fixture"
)

func TestEachReceiverTakesItsCheapestFormAndPassesItOn(t *testing.T) {
	w := newWorld(t, 6)
	v1 := w.publishText()
	update := w.publishPatch(v1[1], false)
	v2 := []fixture.Version{update.Version}
	origin := w.addCar("*").install(v1).installWithEncodings(update)
	for _, c := range []struct {
		held []fixture.Version
		form certs.Form
	}{
		{v1, 1},     // A car with the old version takes the patch.
		{v1[:1], 2}, // A car with only the catalogue takes the compressed file.
	} {
		from := origin
		for hop := range 3 {
			to := w.addCar("*").install(c.held)
			size := update.Cert.BlobOf(c.form).Size
			w.connect(from, to, clean)
			w.waitFor(time.Second, "the update", to.has(v2))
			if got := to.Report(); got.Bytes.Received != size || got.Bytes.Saved != update.Cert.Size-size || got.Count().Complete != 1 {
				t.Fatalf("hop %d of form %d, of %d bytes: %+v, %+v", hop, c.form, size, got.Bytes, got.Count())
			}
			from = to
			if hop == 1 {
				to.restart()
			}
		}
	}
}

func TestPeerWithoutThePatchSendsTheFile(t *testing.T) {
	w := newWorld(t, 7)
	v1 := w.publishText()
	v2 := []fixture.Version{w.publishPatch(v1[1], false).Version}
	w.addCar("*").install(v1, v2)
	receiver := w.addCar("*").install(v1)
	w.connectAll(clean)
	w.waitFor(time.Second, "the update", receiver.has(v2))
}

func TestFailedPatchIsReplacedByAnotherFormInTheSameContact(t *testing.T) {
	for name, wrongPatch := range map[string]bool{"damaged base": false, "wrong patch": true} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, 8)
			v1 := w.publishText()
			update := w.publishPatch(v1[1], wrongPatch)
			w.addCar("*").install(v1).installWithEncodings(update)
			receiver := w.addCar("*").install(v1)
			if !wrongPatch {
				receiver.corruptFiles("files/maps/map")
			}
			w.connectAll(clean)
			w.waitFor(time.Second, "the update", receiver.has([]fixture.Version{update.Version}))
			_, passesOn := receiver.Store.FindPart([8]byte(new(update.Cert.BlobOf(1).ID())[:]))
			if got := receiver.Report(); got.Counters.Dropped["undecodable"] != 1 || len(got.Health) > 0 || passesOn == wrongPatch {
				t.Errorf("%v, %v; passes the patch on: %v", got.Counters.Dropped, got.Health, passesOn)
			}
		})
	}
}

func TestEncodingIsDecodedAfterARestartAndEvictedToMakeRoom(t *testing.T) {
	w := newWorld(t, 9)
	v1 := w.publishText()
	update := w.publishPatch(v1[1], false)
	receiver := w.addCar("*").install(v1[:1])
	receiver.writeEncoding(update, 2)
	receiver.restart()
	w.waitFor(time.Second, "the file, with nobody in range", receiver.has([]fixture.Version{update.Version}))
	if got := receiver.Store.Space().Used; got != update.Cert.Size+update.Cert.BlobOf(2).Size {
		t.Errorf("%d bytes are used", got)
	}
	receiver.Store.SetLimits(filestore.Limits{Quota: 2_100_000})
	other := w.PublishOne("other", 1_000_000)
	receiver.install(other)
	if !receiver.has(other, []fixture.Version{update.Version})() {
		t.Error("the new file did not fit, or the old file was evicted")
	}
}
