package spread

import (
	"crypto/rand"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"broadside/certs"
	"broadside/internal/content/importer"
	"broadside/internal/content/pattern"
	"broadside/internal/content/repo"
	"broadside/internal/node/sim"
	"broadside/internal/planner/city"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/need"
)

// A realFleet runs a real node, with a real store, in each vehicle of a world's first run.
type realFleet struct {
	*sim.World
	road    *road
	devices []*sim.Device
	links   map[[2]*sim.Device]link
}

func newRealFleet(t *testing.T, w *World, seeds int) *realFleet {
	dir := need.MemoryDir(t)
	ca := must.Get(certs.NewCA(rand.Reader))
	folder := t.TempDir()
	content := make([]byte, int(w.Size))
	all := pattern.List{must.Get(pattern.Parse("*"))}
	must.Get(rand.Read(content))
	must.Do(os.WriteFile(filepath.Join(folder, "map"), content, 0o644))
	must.Get(repo.Publish(t.Context(), filepath.Join(dir, "repo"), folder, must.Get(ca.Issue(rand.Reader, "maps", 1)), repo.Options{}))
	source := must.Get(importer.OpenFolder(filepath.Join(dir, "repo")))
	defer source.Close()

	s := &realFleet{World: sim.New(w.RandomSeed), links: map[[2]*sim.Device]link{}}
	s.road, _ = w.assignDevices(0, seeds, w.vehicles-seeds)
	for i := range w.vehicles {
		d := s.Add()
		must.Do(d.Start(filepath.Join(dir, fmt.Sprint(i)), all, ca.Authority()))
		t.Cleanup(func() { must.Do(d.Stop()) })
		s.devices = append(s.devices, d)
		if i < seeds {
			must.Get(importer.Import(t.Context(), source, d.Store, all, func(importer.Progress) {}))
		}
	}
	s.Path = func(from, to *sim.Device, _ int) sim.Path {
		if l, near := s.links[[2]*sim.Device{from, to}]; near {
			return sim.Path{Rate: links[l].rate, Loss: loss}
		}
		return sim.Path{}
	}
	s.OutOfCarrierSense = func(a, b *sim.Device) bool { return s.Path(a, b, 0).Rate == 0 }
	return s
}

// drive runs the simulation, and returns the time of each delivery in seconds, in order.
func (s *realFleet) drive(seconds float64, seeds int) (times []float32) {
	lacking := slices.Clone(s.devices[seeds:])
	id := certs.NewFileID("maps", "map")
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
					times = append(times, float32(s.Now().Seconds()))
				}
				return d.Store.File(id).Whole
			})
		}
	}
	return times
}

// The real nodes get the model's radio links: its rate at each distance, and its frame loss. The
// test therefore checks everything that the model assumes about the protocol and about contention
// for the channel.
func TestModelAgreesWithRealNodes(t *testing.T) {
	scenes := []scene{{1000, 20e6, 2}}
	if os.Getenv("BROADSIDE_SOAK") == "1" {
		scenes = append(scenes, scene{1000, 20e6, 1}, scene{250, 20e6, 3}, scene{2000, 20e6, 4}, scene{1000, 50e6, 5}, scene{1500, 50e6, 6}, scene{1000, 1e6, 7})
	}
	for i, c := range scenes {
		t.Run(fmt.Sprintf("%g m, %g MB, seed %d", c.side, c.size/1e6, c.seed), func(t *testing.T) {
			const vehicles, seeds, seconds = 30, 1, 3600
			// No vehicle parks. Otherwise the delivery times would mostly show when each vehicle
			// starts driving.
			w := NewWorld(city.City{Vehicles: vehicles, Side: c.side, Seconds: seconds, RandomSeed: c.seed, NonStop: true}.Trace(),
				Settings{Size: c.size, Range: 150, Seconds: seconds, MaxGap: 120, Runs: 1, RandomSeed: c.seed})
			outcomes := must.Get(w.Simulate(t.Context(), []Scenario{{Broadside, 100, seeds}, {Paper, 100, seeds}}, func(float64) {}))
			real := newRealFleet(t, w, seeds).drive(seconds, seeds)
			if len(real) != vehicles-seeds {
				t.Fatalf("only %d real deliveries", len(real))
			}
			ours, papers := deviations(outcomes[0].Times[0], real), deviations(outcomes[1].Times[0], real)
			t.Logf("real: %.0f s; Broadside's model is off by %+.0f%%, and the paper's by %+.0f%%", summarise(real), ours, papers)
			if slices.Max(ours) > 15 || slices.Min(ours) < -15 {
				t.Error("the mean, the median or the time to 90% is off by over 15%")
			}
			if i == 0 && slices.Max(papers) < 15 {
				t.Error("this scene does not tell the models apart")
			}
		})
	}
}

type scene struct {
	side, size float64
	seed       uint64
}

// summarise returns the mean, the median and the time to 90%.
func summarise(times []float32) []float32 {
	var sum float32
	for _, t := range times {
		sum += t
	}
	return []float32{sum / float32(len(times)), times[len(times)/2], times[len(times)*9/10]}
}

func deviations(modelled, real []float32) (percent []float32) {
	for i, figure := range summarise(modelled) {
		percent = append(percent, 100*(figure/summarise(real)[i]-1))
	}
	return percent
}
