// Package spread simulates, second by second, how an update spreads among the vehicles of a trace.
// It has two models: the paper's and Broadside's. docs/reference/planner.md describes both. The
// package does no I/O and reads no clock.
package spread

import (
	"context"
	"math"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"broadside/internal/planner/trace"
)

// Settings are what all the scenarios of a World have in common.
type Settings struct {
	Size       float64 `json:"size_bytes"`
	Range      float64 `json:"range_metres"`
	Seconds    float64 `json:"seconds"`
	MaxGap     float64 `json:"max_gap_seconds"` // a device is off between fixes that are further apart
	Stations   []Point `json:"infostations"`
	Runs       int     `json:"runs"`
	RandomSeed uint64  `json:"random_seed"`
}

// A World is a trace that has been prepared for simulation.
type World struct {
	Settings
	vehicles int
	trips    []trip
}

// NewWorld returns a world for the trace. The world refers to the trace's fixes, and does not
// change them.
func NewWorld(t *trace.Trace, s Settings) *World {
	return &World{s, len(t.Tracks), tripsOf(t, s.MaxGap)}
}

// Vehicles returns the number of vehicles in the trace.
func (w *World) Vehicles() int { return w.vehicles }

// A Scenario is one combination of a model, a percentage of equipped vehicles and a number of
// seeds.
type Scenario struct {
	Model    Model   `json:"model"`
	Equipped float64 `json:"equipped_percent"`
	Seeds    int     `json:"seeds"`
}

// Receivers returns how many vehicles have a device and are not seeds. As in the paper, the seeds
// come in addition to the equipped percentage, as long as enough vehicles are left.
func (w *World) Receivers(s Scenario) int {
	return min(int(math.Round(s.Equipped/100*float64(w.vehicles))), w.vehicles-s.Seeds)
}

// An Outcome is a scenario with the results of its runs.
type Outcome struct {
	Scenario
	Receivers int
	// Times has, for each run, the time of each delivery in seconds, in order.
	Times [][]float32
	// FirstRun has the deliveries of the first run.
	FirstRun []Delivery
}

// Simulate runs each scenario. Every scenario must have at least one receiver. Within one run, all
// scenarios choose their vehicles from the same random order, so more seeds or a higher equipped
// percentage only adds devices. progress is called with the fraction of the work that is done, from
// one goroutine at a time.
func (w *World) Simulate(ctx context.Context, scenarios []Scenario, progress func(float64)) ([]*Outcome, error) {
	var outcomes []*Outcome
	var percentages []float64
	byPercent := map[float64][]*Outcome{}
	work := 0.0
	for _, s := range scenarios {
		outcomes = append(outcomes, &Outcome{Scenario: s, Receivers: w.Receivers(s), Times: make([][]float32, w.Runs)})
		if byPercent[s.Equipped] == nil {
			percentages = append(percentages, s.Equipped)
			work += s.Equipped * float64(w.Runs)
		}
		byPercent[s.Equipped] = append(byPercent[s.Equipped], outcomes[len(outcomes)-1])
	}
	var mu sync.Mutex
	done := 0.0
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(runtime.GOMAXPROCS(0))
	for run := range w.Runs {
		for _, percent := range percentages {
			group.Go(func() error {
				return w.simulateRun(ctx, run, byPercent[percent], func(fraction float64) {
					mu.Lock()
					defer mu.Unlock()
					done += fraction * percent
					progress(done / work)
				})
			})
		}
	}
	return outcomes, group.Wait()
}

// vehicleOrder returns the random order of the vehicles for a run. Seeds are chosen from its start,
// and receivers from its end.
func (w *World) vehicleOrder(run int) []int {
	return rand.New(rand.NewPCG(w.RandomSeed, uint64(run))).Perm(w.vehicles)
}

// assignDevices chooses the vehicles that have a device in a run, and returns a road with their
// trips. It numbers the devices in this order: the seeds, the receivers, the infostations. seeds
// and receivers are the most that any of the run's scenarios needs.
func (w *World) assignDevices(run, seeds, receivers int) (r *road, vehicles int) {
	order := w.vehicleOrder(run)
	devices := slices.Repeat([]int32{absent}, w.vehicles)
	chosen := slices.Concat(order[:seeds], order[max(seeds, w.vehicles-receivers):])
	for device, vehicle := range chosen {
		devices[vehicle] = int32(device)
	}
	r = &road{radioRange: float32(w.Range), places: append(make([]Point, len(chosen)), w.Stations...)}
	for i := range w.Stations {
		r.stations = append(r.stations, int32(len(chosen)+i))
	}
	for _, t := range w.trips {
		t.device = devices[t.device]
		if t.device != absent {
			r.waiting = append(r.waiting, t)
		}
	}
	return r, len(chosen)
}

// simulateRun does one run for scenarios that have the same equipped percentage, and therefore the
// same contacts.
func (w *World) simulateRun(ctx context.Context, run int, outcomes []*Outcome, progress func(fraction float64)) error {
	seeds, receivers := 0, 0
	for _, o := range outcomes {
		seeds, receivers = max(seeds, o.Seeds), max(receivers, o.Receivers)
	}
	r, vehicles := w.assignDevices(run, seeds, receivers)
	files := make([]*fileProgress, len(outcomes))
	simulators := make([]simulator, len(outcomes))
	for i, o := range outcomes {
		files[i] = &fileProgress{size: w.Size, lacking: o.Receivers, places: r.places, have: slices.Concat(
			slices.Repeat([]float64{w.Size}, o.Seeds), slices.Repeat([]float64{absent}, vehicles-o.Seeds-o.Receivers),
			make([]float64, o.Receivers), slices.Repeat([]float64{w.Size}, len(w.Stations)),
		)}
		simulators[i] = o.Model.newSimulator(files[i])
	}
	const reportEvery = 100 // seconds
	reportedAt := 0.0
	isLacking := func(f *fileProgress) bool { return f.lacking > 0 }
	for now := r.nextTime(0); now < w.Seconds && ctx.Err() == nil && slices.ContainsFunc(files, isLacking); now = r.nextTime(now + 1) {
		r.advance(now)
		for i, s := range simulators {
			if isLacking(files[i]) {
				s.step(now, r.pairs)
			}
		}
		if now-reportedAt >= reportEvery {
			progress((now - reportedAt) / w.Seconds)
			reportedAt = now
		}
	}
	progress(1 - reportedAt/w.Seconds)
	for i, o := range outcomes {
		o.record(run, files[i].delivered)
	}
	return ctx.Err()
}

func (o *Outcome) record(run int, delivered []Delivery) {
	for _, d := range delivered {
		o.Times[run] = append(o.Times[run], float32(d.Seconds))
	}
	slices.Sort(o.Times[run])
	if run == 0 {
		o.FirstRun = delivered
	}
}
