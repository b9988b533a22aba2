package node_test

// The tests of this package run whole nodes, with real stores, in virtual time. The helpers that
// several files use are in this file and in the other files whose names begin with "harness".

import (
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"broadside/certs"
	"broadside/internal/node/sim"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/fixture"
)

// These are the radio conditions that most tests use.
var (
	clean = sim.Path{Rate: sim.FullRate}
	lossy = sim.Path{Rate: sim.FullRate, Loss: 0.1}
	rough = sim.Path{Rate: sim.FullRate, Loss: 0.3, Duplicate: 0.05, Reorder: 0.05}
)

// A world is a simulated radio channel, together with a CA and one provider, "maps".
//
// The Publish methods return a new catalogue first if a file's name is new. So in many tests,
// v[:1] is only the catalogue, and v[1] is the file.
type world struct {
	*sim.World
	*fixture.Provider
	t testing.TB
}

// newWorld returns a world with no cars. Cars are out of range until a test connects them.
func newWorld(t testing.TB, seed uint64) *world {
	w := &world{World: sim.New(seed), Provider: fixture.NewProvider(byte(seed)), t: t}
	return w
}

// connectAll puts every device in range of every other.
func (w *world) connectAll(path sim.Path) { w.Path = sim.Everywhere(path) }

// connect puts two cars in range of each other, and all other devices out of range.
func (w *world) connect(a, b *car, path sim.Path) { w.Path = sim.Between(a.Device, b.Device, path) }

// connectAllTo gives every device a clean path to and from centre, and no other path.
func (w *world) connectAllTo(centre *car) {
	w.Path = func(from, to *sim.Device, _ int) sim.Path {
		if from == centre.Device || to == centre.Device {
			return clean
		}
		return sim.Path{}
	}
}

// waitFor lets time pass until all the conditions hold, and returns how long that took. It ends
// the test if they do not hold within the limit.
func (w *world) waitFor(limit time.Duration, what string, conditions ...func() bool) time.Duration {
	w.t.Helper()
	start := w.Now()
	allHold := func() bool { return !slices.ContainsFunc(conditions, func(holds func() bool) bool { return !holds() }) }
	inTime := w.RunUntil(limit, allHold)
	if !inTime {
		w.t.Fatalf("%s: not within %s of virtual time", what, limit)
	}
	return w.Now() - start
}

// revocation returns a record that revokes the current key of "maps". It is not in any store yet.
func (w *world) revocation() certs.Provider {
	return w.CA.Revoke(certs.Provider{Name: "maps", KeySerial: w.Signer.Provider().KeySerial})
}

// replaceKey gives "maps" its next key. Version numbers start again from 1.
func (w *world) replaceKey() {
	w.Signer = must.Get(w.CA.Issue(w.Random, "maps", w.Signer.Provider().KeySerial+1))
	w.Versions = map[string]uint32{}
}

// expectBelow logs a measurement, and fails the test unless it is below the limit.
func expectBelow[T float64 | time.Duration](t *testing.T, what string, got, limit T) {
	t.Helper()
	t.Logf("%s: %v", what, got)
	if got >= limit {
		t.Errorf("%s: want under %v", what, limit)
	}
}

// listFolder returns the path, size and modification time of everything under dir. Two
// listings differ if anything was written between them.
func listFolder(t *testing.T, dir string) (listing string) {
	must.NoError(t, filepath.WalkDir(dir, func(path string, d fs.DirEntry, err error) error {
		if err == nil {
			info := must.Get(d.Info())
			listing += fmt.Sprintln(path, info.Size(), info.ModTime())
		}
		return err
	}))
	return listing
}
