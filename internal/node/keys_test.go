package node_test

import (
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"testing"
	"time"

	"broadside/certs"
	"broadside/internal/content/pattern"
	"broadside/internal/node/sim"
	"broadside/internal/proto/wire"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/fixture"
)

func (r *road) meet(a, b *car) { r.Path = sim.Between(a.Device, b.Device, clean) }

func (r *road) revocation() certs.Provider {
	return r.CA.Revoke(certs.Provider{Name: "maps", KeySerial: r.Signer.Provider().KeySerial})
}

func (r *road) replaceKey() {
	r.Signer, r.Versions = must.Get(r.CA.Issue(r.Random, "maps", r.Signer.Provider().KeySerial+1)), map[string]uint32{}
}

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

func (c *car) lacks(name string) func() bool {
	return func() bool {
		_, err := os.Lstat(c.path(name))
		return errors.Is(err, os.ErrNotExist)
	}
}

func (c *car) loseIndex() {
	must.NoError(c.road.t, c.Stop())
	must.NoError(c.road.t, os.WriteFile(filepath.Join(c.dir, "index.db"), make([]byte, 32<<10), 0o600))
	c.restart()
	if !c.warns("index_rebuilt") {
		c.road.t.Fatal("the index was not rebuilt")
	}
}

func TestRevocationGoesAheadOfAllFiles(t *testing.T) {
	r := newRoad(t, 21)
	revocation, stolen := r.revocation(), r.PublishMany(200, 2000)
	stale, informed := r.car("*").load(stolen), r.car("*")
	r.Signer, r.Versions = must.Get(r.CA.Issue(r.Random, "fuel", 1)), map[string]uint32{}
	informed.load(r.Publish(254, map[string][]byte{"urgent": r.RandomBytes(1_000_000)}))
	must.Get(informed.Store.AddProvider(revocation))
	r.Path = sim.Everywhere(rough)
	r.within(time.Second, "the revocation", stale.knows(revocation))
	if got := stale.Report().Bytes.Received; got > 0 {
		t.Errorf("%d bytes of files came first", got)
	}
	r.Run(2 * time.Second)
	if sent := stale.Report().Bytes.Sent; sent > 0 {
		t.Errorf("%d bytes were sent under the revoked key", sent)
	}
}

func TestRevocationCrossesACarThatDoesNotSubscribe(t *testing.T) {
	r := newRoad(t, 22)
	informed, carrier, far := r.car("*"), r.car("fuel"), r.car("*").load(r.PublishOne("map", 1000))
	must.Get(informed.Store.AddProvider(r.revocation()))
	r.meet(informed, carrier)
	r.within(time.Second, "the first hop", carrier.knows(r.revocation()))
	r.Run(300 * time.Millisecond)
	if carrier.Store.Pending() {
		t.Error("the revocation is not on disk yet")
	}
	carrier.restart()
	r.meet(carrier, far)
	r.within(time.Second, "the second hop", far.knows(r.revocation()))
}

func TestRevocationEndsATransferUnderWay(t *testing.T) {
	for _, first := range []string{"sender", "receiver"} {
		t.Run(first+" hears first", func(t *testing.T) {
			r := newRoad(t, 23)
			cars := map[string]*car{"sender": r.car("*").load(r.PublishOne("map", 8_000_000)), "receiver": r.car("*")}
			received := func() uint64 { return cars["receiver"].Report().Bytes.Received }
			r.Path = sim.Everywhere(clean)
			r.within(time.Second, "the start", func() bool { return received() > 500_000 })
			must.Get(cars[first].Store.AddProvider(r.revocation()))
			r.Run(100 * time.Millisecond)
			got, sent := received(), cars["sender"].Report().Bytes.Sent
			r.Run(3 * time.Second)
			if received() > got || cars["sender"].Report().Bytes.Sent > sent || !cars["receiver"].lacks("map")() {
				t.Errorf("%d more bytes were sent and %d taken", cars["sender"].Report().Bytes.Sent-sent, received()-got)
			}
			r.within(0, "both know", cars["sender"].knows(r.revocation()), cars["receiver"].knows(r.revocation()))
		})
	}
}

func TestNewKeyUndoesAThief(t *testing.T) {
	r := newRoad(t, 24)
	content := map[string][]byte{"untouched": r.RandomBytes(1_000_000), "altered": r.RandomBytes(5000), "hidden": r.RandomBytes(5000), "a/b": r.RandomBytes(10)}
	genuine := r.Publish(0, content)
	for name := range r.Versions {
		r.Versions[name] = math.MaxUint32 - 1
	}
	r.Versions["a"] = math.MaxUint32 - 1
	stolen := r.Publish(0, map[string][]byte{"altered": r.RandomBytes(5000), "hidden": nil, "planted": r.RandomBytes(10), "a/b": nil, "a": r.RandomBytes(10)})
	victim, next := r.car("maps").load(genuine, stolen), r.car("maps").load(genuine, stolen)

	r.replaceKey()
	renewed := r.Publish(0, content)
	r.meet(r.car("*").load(renewed), victim)
	r.within(time.Second, "the recovery", victim.has(renewed), victim.lacks("planted"))
	r.meet(victim, next)
	r.within(time.Second, "the recovery at one remove", next.has(renewed), next.lacks("planted"))
	for _, c := range []*car{victim, next} {
		report := c.Report()
		if files := report.Count(); report.Bytes.Received > 11_000 || files.Total != 4 || files.Complete != 4 || len(report.Health) > 0 {
			t.Errorf("%d bytes moved; %+v; %+v", report.Bytes.Received, files, report.Health)
		}
	}
	later := r.PublishOne("planted", 10)
	next.load(later)
	r.within(time.Second, "a genuine file under a name that was swept away", victim.has(later))
}

func TestWithdrawalReachesALeftover(t *testing.T) {
	r := newRoad(t, 25)
	file, gone := r.PublishOne("map", 1000), r.Publish(0, map[string][]byte{"map": nil})
	moved := r.car("*").load(file)
	moved.subscribe = pattern.List{must.Get(pattern.Parse("fuel"))}
	moved.restart()
	r.car("*").load(file, gone)
	r.Path = sim.Everywhere(clean)
	r.within(time.Second, "the withdrawal", moved.lacks("map"))
}

// The stale peer is deaf to provider records, as a thief's would be.
func TestRebuiltIndexForgetsNothingToAStalePeer(t *testing.T) {
	for name, change := range map[string]func(r *road, c *car) (now []fixture.Version){
		"an update":    func(r *road, _ *car) []fixture.Version { return r.PublishOne("map", 1000) },
		"a withdrawal": func(r *road, _ *car) []fixture.Version { return r.Publish(0, map[string][]byte{"map": nil}) },
		"a revocation": func(r *road, c *car) []fixture.Version {
			must.Get(c.Store.AddProvider(r.revocation()))
			must.Get(c.Store.Remove(func(_, _ string) bool { return true }))
			return nil
		},
		"a new key": func(r *road, _ *car) []fixture.Version { r.replaceKey(); return r.PublishOne("map", 1000) },
		"a sweep":   func(r *road, _ *car) []fixture.Version { r.replaceKey(); return r.PublishOne("other", 1000) },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRoad(t, 26)
			r.Versions["map"], r.Versions[""] = 1000, 1000
			old := append(r.PublishOne("map", 1000), r.PublishOne("extra", 0)...)
			stale, c := r.car("*").load(old), r.car("*").load(old)
			now := change(r, c)
			c.load(now).loseIndex()
			before := fmt.Sprint(c.Report().Files(), c.Report().Providers(time.Time{}))
			r.tamper(c, func(_ byte, body []byte) { body[0] ^= 1 }, wire.Providers)
			r.meet(stale, c)
			r.Run(5 * time.Second)
			report := c.Report()
			if after := fmt.Sprint(report.Files(), report.Providers(time.Time{})); after != before || !c.has(now)() || report.Bytes.Received > 0 {
				t.Errorf("%d bytes were taken\nbefore: %s\nafter:  %s", report.Bytes.Received, before, after)
			}
			if report.Counters.Contacts == 0 {
				t.Error("they never met")
			}
		})
	}
}

func TestAgeOfEachProvidersData(t *testing.T) {
	r := newRoad(t, 27)
	sign := func(name string, published int64) []fixture.Version {
		c, _ := fixture.Describe(name, nil)
		c.Version, c.Published = 1, published
		return []fixture.Version{{Cert: must.Get(r.Signer.Sign([]certs.Certificate{c}))[0], Record: r.Signer.Provider()}}
	}
	const noon = 1_800_014_400
	c := r.car("*").load(sign("a", noon-86400), sign("b", noon))
	expect := func(now int64, want string) {
		t.Helper()
		if got := fmt.Sprint(c.Report().Providers(time.Unix(now, 0))); got != "["+want+"]" {
			t.Errorf("got %s, want %s", got, want)
		}
	}
	expect(noon+3*86400, "maps, 2 files, newest 3 days old (2027-01-15 12:00 UTC)")
	expect(0, "maps, 2 files, newest from 2027-01-15 12:00 UTC; this device's clock is behind that")
	must.Get(c.Store.AddProvider(r.revocation()))
	expect(noon, "maps, 2 files; key 1 is revoked")
	r.replaceKey()
	c.load(sign("a", noon-86400))
	expect(noon, "maps, 2 files, newest 24 hours old (2027-01-14 12:00 UTC); 1 waiting for key 2")
}
