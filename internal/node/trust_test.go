package node_test

import (
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"broadside/certs"
	"broadside/internal/node/sim"
	"broadside/internal/proto/wire"
	"broadside/internal/status"
	"broadside/internal/test/must"
)

// tamper has every message of the given kinds from one car changed on the air.
func (r *road) tamper(liar *car, change func(kind byte, body []byte), kinds ...byte) {
	r.Tap = func(from *sim.Device, frame []byte) {
		messages := must.Get(wire.Parse(frame))
		for kind, body, ok := messages.Next(); ok && from == liar.Device; kind, body, ok = messages.Next() {
			if slices.Contains(kinds, kind) {
				change(kind, body)
			}
		}
	}
}

func flipLast(_ byte, body []byte) { body[len(body)-1] ^= 1 }

func (c *car) refused(reason string) func() bool {
	return func() bool { return c.Report().Counters.Refused[reason] > 0 }
}

func (c *car) warns(code string) bool {
	health := c.Report().Health
	return slices.ContainsFunc(health, func(w status.Warning) bool { return w.Code == code })
}

func TestLiarIsRefusedAndTheHonestCopyArrives(t *testing.T) {
	for _, c := range []struct {
		name, reason string
		kinds        []byte
	}{
		{"forged certificate", "forged_certificate", []byte{wire.Certificate}},
		{"altered blocks", "altered_block", []byte{wire.Data, wire.LastData}},
	} {
		t.Run(c.name, func(t *testing.T) {
			r := newRoad(t, 1)
			v1, v2 := r.PublishOne("map", 1000), r.PublishOne("map", 2_000_000)
			liar, honest, b := r.car("*").load(v1, v2), r.car("*").load(v1, v2), r.car("*").load(v1)
			r.tamper(liar, flipLast, c.kinds...)
			r.Path = sim.Between(liar.Device, b.Device, clean)
			r.within(time.Second, "the refusal", b.refused(c.reason))
			r.Run(time.Second)
			if !b.has(v1)() || b.Report().Bytes.Received > 0 {
				t.Fatal("something of the liar's was taken")
			}
			r.Path = sim.Everywhere(clean)
			r.within(2*time.Second, "the honest copy", b.has(v2))
			if honest.Report().Bytes.Sent < 2_000_000 {
				t.Error("it came from the liar")
			}
		})
	}
}

func TestOlderCertificateIsRefused(t *testing.T) {
	r := newRoad(t, 2)
	v1, v2 := r.PublishOne("map", 1000), r.PublishOne("map", 1000)
	liar, b := r.car("*").load(v1), r.car("*").load(v1, v2)
	r.tamper(liar, func(_ byte, body []byte) {
		for i := 2; i+38 <= len(body); i += 38 {
			body[i+24] = 0x7f // the record claims a huge version
		}
	}, wire.Records)
	r.Path = sim.Everywhere(clean)
	r.within(time.Second, "the refusal", b.refused("older_certificate"))
	r.Run(time.Second)
	if !b.has(v2)() {
		t.Error("the device went back a version")
	}
}

func TestProviderUnderAnotherCA(t *testing.T) {
	r := newRoad(t, 3)
	genuine := r.PublishOne("map", 1000)
	b := r.car("*").load(genuine)
	r.CA = must.Get(certs.NewCA(r.Random))
	r.Signer = must.Get(r.CA.Issue(r.Random, "maps", 7))
	r.car("*").load(r.PublishOne("map", 1000), r.PublishOne("more", 1000))
	r.Path = sim.Everywhere(clean)
	air := watch(r.World)
	r.Run(time.Minute)
	if !b.refused("untrusted_provider")() || !b.has(genuine)() || air.frames[wire.Want] > 0 {
		t.Errorf("%+v", b.Report().Counters)
	}
	if n := air.frames[wire.Filters]; n > 15 {
		t.Errorf("%d rounds in a minute with a peer that has nothing to give", n)
	}
}

func TestPeerThatOffersAndNeverSends(t *testing.T) {
	r := newRoad(t, 4)
	file := r.PublishOne("map", 1_000_000)
	mute, b := r.car("*").load(file), r.car("*").load(file[:1])
	r.car("*").load(file)
	r.tamper(mute, func(_ byte, body []byte) { body[2] ^= 1 }, wire.Data, wire.LastData)
	r.Path = sim.Between(mute.Device, b.Device, clean)
	r.Run(200 * time.Millisecond)
	r.Path = sim.Everywhere(clean)
	r.within(1500*time.Millisecond, "the other peer's copy", b.has(file))
}

func TestNewKeyMovesNoContent(t *testing.T) {
	r := newRoad(t, 5)
	content := map[string][]byte{"map": r.RandomBytes(1_000_000)}
	r.Publish(0, content)
	old := slices.Concat(r.PublishOne("other", 10), r.Publish(0, content))
	b := r.car("*").load(old)
	r.Signer, r.Versions = must.Get(r.CA.Issue(r.Random, "maps", 2)), map[string]uint32{}
	renewed := r.Publish(0, content)
	r.car("*").load(renewed)
	r.Path = sim.Everywhere(clean)
	r.within(time.Second, "the new certificates", b.has(renewed))
	if got := b.Report().Bytes.Received; got > 100 {
		t.Errorf("%d bytes moved", got)
	}
}

func TestRevokedProviderIsNotPassedOn(t *testing.T) {
	r := newRoad(t, 6)
	file := r.PublishOne("map", 1000)
	stale, informed, blank := r.car("*").load(file), r.car("*"), r.car("*")
	must.Get(informed.Store.AddProvider(r.CA.Revoke(r.Signer.Provider())))
	r.Path = sim.Between(stale.Device, informed.Device, clean)
	r.Run(time.Second)
	stale.restart()
	r.Path = sim.Between(stale.Device, blank.Device, clean)
	r.Run(time.Second)
	if sent := stale.Report().Bytes.Sent + informed.Report().Bytes.Received; sent > 0 {
		t.Errorf("%d bytes were passed on", sent)
	}
	if !stale.has(file)() || !stale.warns("files_not_shared") {
		t.Error("the file should stay on disk, with a warning")
	}
}

func TestWithdrawalTravels(t *testing.T) {
	r := newRoad(t, 7)
	file, gone := r.PublishOne("old/map", 1000), r.Publish(0, map[string][]byte{"old/map": nil})
	a, b, c := r.car("*").load(file, gone), r.car("*"), r.car("*").load(file)
	r.Path = sim.Between(a.Device, b.Device, clean)
	r.within(time.Second, "to a device that never had the file", b.has(gone))
	r.Path = sim.Between(b.Device, c.Device, clean)
	r.within(time.Second, "and on from there", c.has(gone), b.has(gone))
}

func TestRottenFileIsNotSpreadAndComesBack(t *testing.T) {
	r := newRoad(t, 8)
	file := r.PublishOne("map", 1_000_000)
	rotten, b := r.car("*").load(file), r.car("*")
	r.car("*").load(file)
	f := must.Get(os.OpenFile(rotten.path("map"), os.O_WRONLY, 0))
	must.Get(f.WriteAt([]byte("rot"), 500_000))
	must.NoError(t, f.Close())
	r.Path = sim.Between(rotten.Device, b.Device, clean)
	r.Run(time.Second)
	if b.refused("altered_block")() || rotten.Report().Files()[0].State != status.Partial { // it has taken back what b got
		t.Errorf("%+v, %+v", b.Report().Counters, rotten.Report().Files())
	}
	r.Path = sim.Everywhere(clean)
	r.within(2*time.Second, "good copies", b.has(file), rotten.has(file))
}

func TestFailedWriteIsTriedAgainInTheSameContact(t *testing.T) {
	r := newRoad(t, 9)
	file := r.PublishOne("map", 3_000_000)
	r.car("*").load(file)
	b := r.car("*")
	r.Path = sim.Everywhere(clean)
	r.Run(300 * time.Millisecond)
	incoming := filepath.Join(b.dir, "incoming")
	must.NoError(t, os.Rename(incoming, incoming+".away"))
	r.within(time.Second, "the warning", func() bool { return b.warns("store_write_failed") })
	must.NoError(t, os.Rename(incoming+".away", incoming))
	r.within(5*time.Second, "the file", b.has(file), func() bool { return !b.warns("store_write_failed") })
}
