package spread

import (
	"crypto/rand"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"broadside/certs"
	"broadside/internal/importer"
	"broadside/internal/planner/city"
	"broadside/internal/repo"
	"broadside/internal/sim"
	"broadside/internal/want"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// A street has a real node, with a real store, in each vehicle of a world's first run.
type street struct {
	*sim.World
	road    *road
	devices []*sim.Device
	links   map[[2]*sim.Device]link
}

func newStreet(t *testing.T, w *World, seeds int) *street {
	dir, err := os.MkdirTemp("/dev/shm", "spread") // a disk's syncs would take most of the time
	if err != nil {
		dir = t.TempDir()
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	ca, folder, content, all := must(certs.NewCA(rand.Reader)), t.TempDir(), make([]byte, int(w.Size)), want.List{must(want.Parse("*"))}
	must(rand.Read(content))
	must(0, os.WriteFile(filepath.Join(folder, "map"), content, 0o644))
	must(repo.Publish(t.Context(), filepath.Join(dir, "repo"), folder, must(ca.Issue(rand.Reader, "maps", 1)), repo.Options{}))
	source := must(importer.OpenFolder(filepath.Join(dir, "repo")))
	defer source.Close()

	s := &street{World: sim.New(w.Seed), links: map[[2]*sim.Device]link{}}
	s.road, _ = w.cast(0, seeds, w.vehicles-seeds)
	for i := range w.vehicles {
		d := s.Add()
		must(0, d.Start(filepath.Join(dir, fmt.Sprint(i)), all, ca.Authority()))
		t.Cleanup(func() { must(0, d.Stop()) })
		if s.devices = append(s.devices, d); i < seeds {
			must(importer.Import(t.Context(), source, d.Store, all, func(importer.Progress) {}))
		}
	}
	s.Path = func(from, to *sim.Device, _ int) sim.Path {
		if l, near := s.links[[2]*sim.Device{from, to}]; near {
			return sim.Path{Rate: links[l].rate, Loss: loss}
		}
		return sim.Path{}
	}
	s.Apart = func(a, b *sim.Device) bool { return s.Path(a, b, 0).Rate == 0 }
	return s
}

// drive returns the seconds until each delivery, in order.
func (s *street) drive(seconds float64, seeds int) (times []float64) {
	lacking, id := slices.Clone(s.devices[seeds:]), certs.NewFileID("maps", "map")
	for now := 0.0; now < seconds && len(lacking) > 0; now++ {
		s.road.advance(now)
		clear(s.links)
		for _, p := range s.road.pairs {
			a, b := s.devices[p.a], s.devices[p.b]
			s.links[[2]*sim.Device{a, b}], s.links[[2]*sim.Device{b, a}] = p.link, p.link
		}
		for range 10 {
			s.Run(100 * time.Millisecond)
			lacking = slices.DeleteFunc(lacking, func(d *sim.Device) bool {
				if d.Store.File(id).Whole {
					times = append(times, s.Now().Seconds())
				}
				return d.Store.File(id).Whole
			})
		}
	}
	return times
}

// The nodes get the model's links: its rate at each distance, and its loss. All that the model
// says of the protocol and of sharing the channel is under test.
func TestModelAgreesWithRealNodes(t *testing.T) {
	type scene struct {
		side, size float64
		seed       uint64
	}
	scenes := []scene{{750, 20e6, 1}}
	if os.Getenv("BROADSIDE_SOAK") == "1" {
		scenes = []scene{{750, 20e6, 1}, {750, 20e6, 2}, {1500, 20e6, 3}, {1500, 20e6, 4}, {250, 20e6, 5}, {1500, 50e6, 6}, {1500, 1e6, 7}, {750, 1e6, 8}}
	}
	for _, c := range scenes {
		t.Run(fmt.Sprintf("%g m, %g MB, seed %d", c.side, c.size/1e6, c.seed), func(t *testing.T) {
			const vehicles, seeds, seconds = 30, 2, 3600
			w := NewWorld(city.City{Vehicles: vehicles, Side: c.side, Seconds: seconds, Seed: c.seed}.Trace(),
				Settings{Size: c.size, Range: 150, Seconds: seconds, MaxGap: 120, Runs: 1, Seed: c.seed})
			modelled := must(w.Play(t.Context(), []Scenario{{Broadside, 100, seeds}}, func(float64) {}))[0].Times[0]
			real := newStreet(t, w, seeds).drive(seconds, seeds)
			if len(real) != vehicles-seeds || len(modelled) != len(real) {
				t.Fatalf("%d real deliveries, and %d modelled", len(real), len(modelled))
			}
			var sums [2]float64
			for i := range real {
				sums[0], sums[1] = sums[0]+float64(modelled[i]), sums[1]+real[i]
			}
			half, most := len(real)/2, len(real)*9/10
			for what, both := range map[string][2]float64{
				"mean": {sums[0] / float64(len(real)), sums[1] / float64(len(real))},
				"50%":  {float64(modelled[half]), real[half]}, "90%": {float64(modelled[most]), real[most]},
			} {
				off := both[0]/both[1] - 1
				if t.Logf("%s: %.0f s modelled, %.0f s real: %+.1f%%", what, both[0], both[1], 100*off); math.Abs(off) > 0.15 {
					t.Errorf("the %s is off by over 15%%", what)
				}
			}
		})
	}
}
