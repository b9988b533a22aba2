package node_test

// These tests check that a node neither accepts nor passes on what is forged, outdated, revoked
// or corrupt, and that the right file arrives in the end.

import (
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"broadside/certs"
	"broadside/internal/proto/wire"
	"broadside/internal/status"
	"broadside/internal/test/must"
)

func TestLiarIsRefusedAndTheHonestCopyArrives(t *testing.T) {
	for _, c := range []struct {
		name, reason string
		kinds        []byte
	}{
		{"forged certificate", "forged_certificate", []byte{wire.Certificate}},
		{"altered blocks", "altered_block", []byte{wire.Data, wire.LastData}},
	} {
		t.Run(c.name, func(t *testing.T) {
			w := newWorld(t, 1)
			v1, v2 := w.PublishOne("map", 1000), w.PublishOne("map", 2_000_000)
			liar := w.addCar("*").install(v1, v2)
			honest := w.addCar("*").install(v1, v2)
			receiver := w.addCar("*").install(v1)
			w.tamper(liar, flipLastBit, c.kinds...)
			w.connect(liar, receiver, clean)
			w.waitFor(time.Second, "the refusal", receiver.refused(c.reason))
			w.Run(time.Second)
			if !receiver.has(v1)() || receiver.Report().Bytes.Received > 0 {
				t.Fatal("something from the liar was accepted")
			}
			w.connectAll(clean)
			w.waitFor(2*time.Second, "the honest copy", receiver.has(v2))
			if honest.Report().Bytes.Sent < 2_000_000 {
				t.Error("it came from the liar")
			}
		})
	}
}

func TestOlderCertificateIsRefused(t *testing.T) {
	w := newWorld(t, 2)
	v1, v2 := w.PublishOne("map", 1000), w.PublishOne("map", 1000)
	liar := w.addCar("*").install(v1)
	receiver := w.addCar("*").install(v1, v2)
	w.tamper(liar, func(_ byte, body []byte) {
		for i := 2; i+recordSize <= len(body); i += recordSize {
			body[i+recordVersionOffset] = 0x7f // The record then claims a very high version.
		}
	}, wire.Records)
	w.connectAll(clean)
	w.waitFor(time.Second, "the refusal", receiver.refused("older_certificate"))
	w.Run(time.Second)
	if !receiver.has(v2)() {
		t.Error("the device went back a version")
	}
}

func TestProviderUnderAnotherCA(t *testing.T) {
	w := newWorld(t, 3)
	genuine := w.PublishOne("map", 1000)
	receiver := w.addCar("*").install(genuine)
	w.CA = must.Get(certs.NewCA(w.Random))
	w.Signer = must.Get(w.CA.Issue(w.Random, "maps", 7))
	w.addCar("*").install(w.PublishOne("map", 1000), w.PublishOne("more", 1000))
	w.connectAll(clean)
	traffic := countTraffic(w.World)
	w.Run(time.Minute)
	if !receiver.refused("untrusted_provider")() || !receiver.has(genuine)() || traffic.frames[wire.Want] > 0 {
		t.Errorf("%+v", receiver.Report().Counters)
	}
	if n := traffic.frames[wire.Filters]; n > 15 {
		t.Errorf("%d rounds in a minute with a peer that has nothing to give", n)
	}
}

func TestPeerThatOffersAndNeverSends(t *testing.T) {
	w := newWorld(t, 4)
	file := w.PublishOne("map", 1_000_000)
	liar := w.addCar("*").install(file)
	receiver := w.addCar("*").install(file[:1])
	w.addCar("*").install(file)
	w.tamper(liar, corruptBlobTag, wire.Data, wire.LastData)
	w.connect(liar, receiver, clean)
	w.Run(200 * time.Millisecond)
	w.connectAll(clean)
	w.waitFor(1500*time.Millisecond, "the other peer's copy", receiver.has(file))
}

func TestNewKeyMovesNoContent(t *testing.T) {
	w := newWorld(t, 5)
	content := map[string][]byte{"map": w.RandomBytes(1_000_000)}
	w.Publish(0, content)
	old := slices.Concat(w.PublishOne("other", 10), w.Publish(0, content))
	receiver := w.addCar("*").install(old)
	w.replaceKey()
	renewed := w.Publish(0, content)
	w.addCar("*").install(renewed)
	w.connectAll(clean)
	w.waitFor(time.Second, "the new certificates", receiver.has(renewed))
	if got := receiver.Report().Bytes.Received; got > 100 {
		t.Errorf("%d bytes moved", got)
	}
}

func TestRevokedProviderIsNotPassedOn(t *testing.T) {
	w := newWorld(t, 6)
	file := w.PublishOne("map", 1000)
	stale := w.addCar("*").install(file)
	informed := w.addCar("*")
	blank := w.addCar("*")
	must.Get(informed.Store.AddProvider(w.CA.Revoke(w.Signer.Provider())))
	w.connect(stale, informed, clean)
	w.Run(time.Second)
	stale.restart()
	w.connect(stale, blank, clean)
	w.Run(time.Second)
	if sent := stale.Report().Bytes.Sent + informed.Report().Bytes.Received; sent > 0 {
		t.Errorf("%d bytes were passed on", sent)
	}
	if !stale.has(file)() || !stale.warns("files_not_shared") {
		t.Error("the file should stay on disk, with a warning")
	}
}

func TestWithdrawalTravels(t *testing.T) {
	w := newWorld(t, 7)
	file := w.PublishOne("old/map", 1000)
	withdrawal := w.Publish(0, map[string][]byte{"old/map": nil})
	origin := w.addCar("*").install(file, withdrawal)
	relay := w.addCar("*")
	outdated := w.addCar("*").install(file)
	w.connect(origin, relay, clean)
	w.waitFor(time.Second, "to a device that never had the file", relay.has(withdrawal))
	w.connect(relay, outdated, clean)
	w.waitFor(time.Second, "and on from there", outdated.has(withdrawal), relay.has(withdrawal))
}

func TestCorruptFileIsNotPassedOnAndIsFetchedAgain(t *testing.T) {
	w := newWorld(t, 8)
	file := w.PublishOne("map", 1_000_000)
	damaged := w.addCar("*").install(file)
	receiver := w.addCar("*")
	w.addCar("*").install(file)
	f := must.Get(os.OpenFile(damaged.path("map"), os.O_WRONLY, 0))
	must.Get(f.WriteAt([]byte("bad"), 500_000))
	must.NoError(t, f.Close())
	w.connect(damaged, receiver, clean)
	w.Run(time.Second)
	// The car with the corrupt file must have noticed, and now holds only a part of the file.
	if receiver.refused("altered_block")() || damaged.Report().Files()[0].State != status.Partial {
		t.Errorf("%+v, %+v", receiver.Report().Counters, damaged.Report().Files())
	}
	w.connectAll(clean)
	w.waitFor(2*time.Second, "good copies", receiver.has(file), damaged.has(file))
}

func TestFailedWriteIsTriedAgainInTheSameContact(t *testing.T) {
	w := newWorld(t, 9)
	file := w.PublishOne("map", 3_000_000)
	w.addCar("*").install(file)
	receiver := w.addCar("*")
	w.connectAll(clean)
	w.Run(300 * time.Millisecond)
	incoming := filepath.Join(receiver.dir, "incoming")
	must.NoError(t, os.Rename(incoming, incoming+".away"))
	w.waitFor(time.Second, "the warning", func() bool { return receiver.warns("store_write_failed") })
	must.NoError(t, os.Rename(incoming+".away", incoming))
	w.waitFor(5*time.Second, "the file", receiver.has(file), func() bool { return !receiver.warns("store_write_failed") })
}
