package node_test

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"broadside/internal/content/pattern"
	"broadside/internal/node/sim"
	"broadside/internal/proto/wire"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/fixture"
	"broadside/internal/test/rig/pin"
)

var (
	clean = sim.Path{Rate: sim.FullRate}
	rough = sim.Path{Rate: sim.FullRate, Loss: 0.3, Duplicate: 0.05, Reorder: 0.05}
)

// A road is a world with a CA and one provider, "maps".
type road struct {
	*sim.World
	*fixture.Provider
	t testing.TB
}

func newRoad(t testing.TB, seed uint64) *road {
	r := &road{World: sim.New(seed), Provider: fixture.NewProvider(byte(seed)), t: t}
	if t.Name() != "TestFilesBehindAFeedArriveOverShortContacts" { // Its frames differ from run to run.
		t.Cleanup(func() { pin.Check(t, r.Digest()) })
	}
	return r
}

// A car is a device with a store.
type car struct {
	*sim.Device
	road      *road
	dir       string
	subscribe pattern.List
}

func (r *road) car(patterns ...string) *car {
	c := &car{Device: r.Add(), road: r, dir: r.t.TempDir()}
	for _, p := range patterns {
		c.subscribe = append(c.subscribe, must.Get(pattern.Parse(p)))
	}
	c.restart()
	r.t.Cleanup(func() { must.NoError(r.t, c.Stop()) })
	return c
}

func (c *car) restart() {
	must.NoError(c.road.t, c.Stop())
	must.NoError(c.road.t, c.Start(c.dir, c.subscribe, c.road.CA.Authority()))
}

// load puts versions in the store, as an import would.
func (c *car) load(versions ...[]fixture.Version) *car {
	fixture.Install(c.Store, versions...)
	return c
}

func (c *car) path(name string) string { return filepath.Join(c.dir, "files", "maps", name) }

// has returns a check that the car holds the versions, which it remembers once
// it has seen each.
func (c *car) has(versions ...[]fixture.Version) func() bool {
	rest := slices.Concat(versions...)
	return func() bool {
		for ; len(rest) > 0; rest = rest[1:] {
			v := rest[0]
			f := c.Store.File(v.Cert.FileID())
			if !f.Whole || f.Held.InstanceID() != v.Cert.InstanceID() {
				return false
			}
			got, err := os.ReadFile(c.path(v.Cert.Name))
			if v.Cert.Withdrawn && !errors.Is(err, os.ErrNotExist) ||
				!v.Cert.IsCatalogue() && !v.Cert.Withdrawn && (err != nil || !bytes.Equal(got, v.Content)) {
				c.road.t.Fatalf("%s on disk is not version %d (%v)", v.Cert.Name, v.Cert.Version, err)
			}
		}
		return true
	}
}

// within runs until all the conditions hold, and returns how long that took.
func (r *road) within(limit time.Duration, what string, conditions ...func() bool) time.Duration {
	r.t.Helper()
	start := r.Now()
	all := func() bool { return !slices.ContainsFunc(conditions, func(holds func() bool) bool { return !holds() }) }
	if !r.RunUntil(limit, all) {
		r.t.Fatalf("%s: not within %s of virtual time", what, limit)
	}
	return r.Now() - start
}

// traffic counts the frames and bytes on the air by their first message's kind.
type traffic struct{ frames, bytes [256]int }

func watch(w *sim.World) *traffic {
	var t traffic
	w.Tap = func(_ *sim.Device, frame []byte) {
		t.frames[frame[wire.FrameHeader]]++
		t.bytes[frame[wire.FrameHeader]] += len(frame)
	}
	return &t
}

func sum(counts *[256]int, kinds ...int) (total int) {
	for kind, n := range counts {
		if len(kinds) == 0 || slices.Contains(kinds, kind) {
			total += n
		}
	}
	return total
}
