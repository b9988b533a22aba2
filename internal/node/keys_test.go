package node_test

// These tests revoke or replace the key of a provider.

import (
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"testing"
	"time"

	"broadside/certs"
	"broadside/internal/proto/wire"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/fixture"
)

// knows returns the condition that the car has this provider record.
func (c *car) knows(record certs.Provider) func() bool {
	return func() bool {
		for _, p := range c.Report().Providers(time.Time{}) {
			if p.Name == record.Name {
				return p.KeySerial == record.KeySerial && p.Revoked == record.Revoked
			}
		}
		return false
	}
}

// lacks returns the condition that a file is not on the car's disk.
func (c *car) lacks(name string) func() bool {
	return func() bool {
		_, err := os.Lstat(c.path(name))
		return errors.Is(err, os.ErrNotExist)
	}
}

// destroyIndex overwrites the store's index with zeros, and restarts the car so that it rebuilds it.
func (c *car) destroyIndex() {
	must.NoError(c.world.t, c.Stop())
	must.NoError(c.world.t, os.WriteFile(filepath.Join(c.dir, "index.db"), make([]byte, 32<<10), 0o600))
	c.restart()
	if !c.warns("index_rebuilt") {
		c.world.t.Fatal("the index was not rebuilt")
	}
}

func TestRevocationGoesAheadOfAllFiles(t *testing.T) {
	w := newWorld(t, 21)
	revocation := w.revocation()
	stolen := w.PublishMany(200, 2000)
	stale := w.addCar("*").install(stolen)
	informed := w.addCar("*")
	w.Signer = must.Get(w.CA.Issue(w.Random, "fuel", 1))
	w.Versions = map[string]uint32{}
	informed.install(w.Publish(254, map[string][]byte{"urgent": w.RandomBytes(1_000_000)}))
	must.Get(informed.Store.AddProvider(revocation))
	w.connectAll(rough)
	w.waitFor(time.Second, "the revocation", stale.knows(revocation))
	if got := stale.Report().Bytes.Received; got > 0 {
		t.Errorf("%d bytes of files came first", got)
	}
	w.Run(2 * time.Second)
	if sent := stale.Report().Bytes.Sent; sent > 0 {
		t.Errorf("%d bytes were sent under the revoked key", sent)
	}
}

func TestRevocationCrossesACarThatDoesNotSubscribe(t *testing.T) {
	w := newWorld(t, 22)
	informed := w.addCar("*")
	carrier := w.addCar("fuel")
	far := w.addCar("*").install(w.PublishOne("map", 1000))
	must.Get(informed.Store.AddProvider(w.revocation()))
	w.connect(informed, carrier, clean)
	w.waitFor(time.Second, "the first hop", carrier.knows(w.revocation()))
	w.Run(300 * time.Millisecond)
	if carrier.Store.Pending() {
		t.Error("the revocation is not on disk yet")
	}
	carrier.restart()
	w.connect(carrier, far, clean)
	w.waitFor(time.Second, "the second hop", far.knows(w.revocation()))
}

func TestRevocationEndsATransferUnderWay(t *testing.T) {
	for _, first := range []string{"sender", "receiver"} {
		t.Run(first+" hears first", func(t *testing.T) {
			w := newWorld(t, 23)
			cars := map[string]*car{"sender": w.addCar("*").install(w.PublishOne("map", 8_000_000)), "receiver": w.addCar("*")}
			received := func() uint64 { return cars["receiver"].Report().Bytes.Received }
			w.connectAll(clean)
			w.waitFor(time.Second, "the start", func() bool { return received() > 500_000 })
			must.Get(cars[first].Store.AddProvider(w.revocation()))
			w.Run(100 * time.Millisecond)
			got := received()
			sent := cars["sender"].Report().Bytes.Sent
			w.Run(3 * time.Second)
			if received() > got || cars["sender"].Report().Bytes.Sent > sent || !cars["receiver"].lacks("map")() {
				t.Errorf("%d more bytes were sent and %d taken", cars["sender"].Report().Bytes.Sent-sent, received()-got)
			}
			w.waitFor(0, "both know", cars["sender"].knows(w.revocation()), cars["receiver"].knows(w.revocation()))
		})
	}
}

func TestNewKeyUndoesWhatAThiefPublished(t *testing.T) {
	w := newWorld(t, 24)
	content := map[string][]byte{"untouched": w.RandomBytes(1_000_000), "altered": w.RandomBytes(5000), "hidden": w.RandomBytes(5000), "a/b": w.RandomBytes(10)}
	genuine := w.Publish(0, content)
	// The thief signs the highest version number that there is.
	for name := range w.Versions {
		w.Versions[name] = math.MaxUint32 - 1
	}
	w.Versions["a"] = math.MaxUint32 - 1
	stolen := w.Publish(0, map[string][]byte{"altered": w.RandomBytes(5000), "hidden": nil, "planted": w.RandomBytes(10), "a/b": nil, "a": w.RandomBytes(10)})
	victim := w.addCar("maps").install(genuine, stolen)
	next := w.addCar("maps").install(genuine, stolen)

	w.replaceKey()
	renewed := w.Publish(0, content)
	w.connect(w.addCar("*").install(renewed), victim, clean)
	w.waitFor(time.Second, "the recovery", victim.has(renewed), victim.lacks("planted"))
	w.connect(victim, next, clean)
	w.waitFor(time.Second, "the recovery at the second hop", next.has(renewed), next.lacks("planted"))
	for _, c := range []*car{victim, next} {
		report := c.Report()
		if files := report.Count(); report.Bytes.Received > 11_000 || files.Total != 4 || files.Complete != 4 || len(report.Health) > 0 {
			t.Errorf("%d bytes moved; %+v; %+v", report.Bytes.Received, files, report.Health)
		}
	}
	later := w.PublishOne("planted", 10)
	next.install(later)
	w.waitFor(time.Second, "a genuine file under the name of the thief's removed file", victim.has(later))
}

func TestWithdrawalRemovesAFileThatIsNoLongerSubscribed(t *testing.T) {
	w := newWorld(t, 25)
	file := w.PublishOne("map", 1000)
	withdrawal := w.Publish(0, map[string][]byte{"map": nil})
	holder := w.addCar("*").install(file)
	holder.subscribe = parsePatterns([]string{"fuel"})
	holder.restart()
	w.addCar("*").install(file, withdrawal)
	w.connectAll(clean)
	w.waitFor(time.Second, "the withdrawal", holder.lacks("map"))
}

// The stale peer never gets a usable provider record, and so goes on offering what the old key
// signed, as a thief's device would.
func TestStalePeerCannotRollBackARebuiltIndex(t *testing.T) {
	for name, change := range map[string]func(w *world, c *car) (current []fixture.Version){
		"an update":    func(w *world, _ *car) []fixture.Version { return w.PublishOne("map", 1000) },
		"a withdrawal": func(w *world, _ *car) []fixture.Version { return w.Publish(0, map[string][]byte{"map": nil}) },
		"a revocation": func(w *world, c *car) []fixture.Version {
			must.Get(c.Store.AddProvider(w.revocation()))
			must.Get(c.Store.Remove(func(_, _ string) bool { return true }))
			return nil
		},
		"a new key":                     func(w *world, _ *car) []fixture.Version { w.replaceKey(); return w.PublishOne("map", 1000) },
		"a new key that drops the file": func(w *world, _ *car) []fixture.Version { w.replaceKey(); return w.PublishOne("other", 1000) },
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, 26)
			w.Versions["map"], w.Versions[""] = 1000, 1000
			old := append(w.PublishOne("map", 1000), w.PublishOne("extra", 0)...)
			stale, c := w.addCar("*").install(old), w.addCar("*").install(old)
			current := change(w, c)
			c.install(current).destroyIndex()
			before := fmt.Sprint(c.Report().Files(), c.Report().Providers(time.Time{}))
			w.tamper(c, func(_ byte, body []byte) { body[0] ^= 1 }, wire.Providers)
			w.connect(stale, c, clean)
			w.Run(5 * time.Second)
			report := c.Report()
			if after := fmt.Sprint(report.Files(), report.Providers(time.Time{})); after != before || !c.has(current)() || report.Bytes.Received > 0 {
				t.Errorf("%d bytes were taken\nbefore: %s\nafter:  %s", report.Bytes.Received, before, after)
			}
			if report.Counters.Contacts == 0 {
				t.Error("they never met")
			}
		})
	}
}

func TestAgeOfEachProvidersData(t *testing.T) {
	w := newWorld(t, 27)
	sign := func(name string, published int64) []fixture.Version {
		c, _ := fixture.Describe(name, nil)
		c.Version, c.Published = 1, published
		return []fixture.Version{{Cert: must.Get(w.Signer.Sign([]certs.Certificate{c}))[0], Record: w.Signer.Provider()}}
	}
	const noon = 1_800_014_400
	c := w.addCar("*").install(sign("a", noon-86400), sign("b", noon))
	expect := func(now int64, want string) {
		t.Helper()
		if got := fmt.Sprint(c.Report().Providers(time.Unix(now, 0))); got != "["+want+"]" {
			t.Errorf("got %s, want %s", got, want)
		}
	}
	expect(noon+3*86400, "maps, 2 files, newest 3 days old (2027-01-15 12:00 UTC)")
	expect(0, "maps, 2 files, newest from 2027-01-15 12:00 UTC; this device's clock is behind that")
	must.Get(c.Store.AddProvider(w.revocation()))
	expect(noon, "maps, 2 files; key 1 is revoked")
	w.replaceKey()
	c.install(sign("a", noon-86400))
	expect(noon, "maps, 2 files, newest 24 hours old (2027-01-14 12:00 UTC); 1 waiting for key 2")
}
