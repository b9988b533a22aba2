package e2e

import (
	"errors"
	"maps"
	"path/filepath"
	"slices"
	"testing"

	"broadside/internal/status"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/need"
	"broadside/internal/test/rig/testbed"
)

// TestMixedFleetWithTheReleasedBuild runs this build beside the one that was released as format 1.
func TestMixedFleetWithTheReleasedBuild(t *testing.T) {
	need.Root(t)
	need.Tools(t, "git", "tar")
	t.Parallel()
	released, err := testbed.BuildCommit(t.Context(), need.ModuleRoot(t), testbed.Format1, t.TempDir())
	if errors.Is(err, testbed.ErrNoHistory) {
		t.Skip("not run:", testbed.ErrNoHistory)
	}
	must.NoError(t, err)

	w := newWorld(t, air.Config{Devices: 2, Rate: rate})
	oldCA := must.Get(released.NewCA(w.ctx, filepath.Join(w.dir, "released-ca")))
	oldProvider, newProvider := w.issue(oldCA, "cameras"), w.maps
	oldCar, newCar := w.device(0), w.device(1)
	oldCar.SetProgram(released)
	cars := []*testbed.Device{oldCar, newCar}
	for _, car := range cars {
		must.NoError(t, car.Set("trust", []string{w.ca.Trust, oldCA.Trust}))
	}
	must.NoError(t, w.air.AllInRange())

	// exchange has each build publish a file, which the other build imports and then sends. It
	// returns how many bytes each car received.
	exchange := func(cameras, roads []byte) (received []uint64) {
		t.Helper()
		w.publish(oldProvider, files{"all": cameras})
		w.publish(newProvider, files{"roads": roads})
		must.NoError(t, newCar.Import(w.ctx, oldProvider))
		must.NoError(t, oldCar.Import(w.ctx, newProvider))
		want := files{"all": cameras}.sums("cameras")
		maps.Copy(want, files{"roads": roads}.sums("maps"))
		w.start(cars...)
		for _, car := range cars {
			w.awaitFiles(car, want)
		}
		for _, car := range cars {
			s := w.await(car, "its count", func(s status.Status) bool { return s.Bytes.Received > 0 })
			if len(s.Health) > 0 || s.Counters.Dropped["malformed"]+s.Counters.Refused["forged_certificate"] > 0 {
				t.Errorf("%s has the warnings %+v and the counters %+v", s.Version, s.Health, s.Counters)
			}
			received = append(received, s.Bytes.Received)
		}
		w.stop(cars...)
		return received
	}
	const size = 1_000_000
	cameras, roads := generate("cameras", size), generate("roads", size)
	edit := func(content []byte, seed string) []byte {
		return slices.Concat(content[:5000], generate(seed, 2000), content[5500:])
	}
	expectPatches := func(when string, received []uint64) {
		t.Helper()
		if slices.Max(received) > size/100 {
			t.Errorf("%s, the cars received %v bytes for a change of 2,000", when, received)
		}
	}

	exchange(cameras, roads)
	cameras, roads = edit(cameras, "second"), edit(roads, "second")
	expectPatches("in a mixed fleet", exchange(cameras, roads))

	// The old car is upgraded, and goes on with the store that the released build has written.
	oldCar.SetProgram(w.program)
	expectPatches("after an upgrade", exchange(edit(cameras, "third"), edit(roads, "third")))
}
