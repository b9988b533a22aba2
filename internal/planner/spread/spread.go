// Package spread plays an update spreading through a trace, second by second, under the
// paper's model and under this product's. docs/guide/planning.md describes both.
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
	Size     float64 `json:"size_bytes"`
	Range    float64 `json:"range_metres"`
	Seconds  float64 `json:"seconds"`
	MaxGap   float64 `json:"max_gap_seconds"` // between fixes, beyond which a device is off
	Stations []Point `json:"infostations"`
	Runs     int     `json:"runs"`
	Seed     uint64  `json:"random_seed"`
}

// A World is a trace that is ready for scenarios.
type World struct {
	Settings
	vehicles int
	trips    []trip
}

// NewWorld keeps the trace, and does not change it.
func NewWorld(t *trace.Trace, s Settings) *World {
	return &World{s, len(t.Tracks), tripsOf(t, s.MaxGap)}
}

// Vehicles returns how many the trace has.
func (w *World) Vehicles() int { return w.vehicles }

// A Scenario is one choice of devices, under one model.
type Scenario struct {
	Model    Model   `json:"model"`
	Equipped float64 `json:"equipped_percent"`
	Seeds    int     `json:"seeds"`
}

// Takers returns how many vehicles have a device and are no seed. As in the paper, the
// seeds are further vehicles, as long as there are any.
func (w *World) Takers(s Scenario) int {
	return min(int(math.Round(s.Equipped/100*float64(w.vehicles))), w.vehicles-s.Seeds)
}

// A Cell is a scenario and what came of its runs.
type Cell struct {
	Scenario
	Takers int
	// Times has for each run the seconds until each delivery, in order.
	Times [][]float32
	// First is the first run's deliveries.
	First []Delivery
}

// Play runs each scenario, which must have a taker. Within a run they all draw from one
// order of the vehicles, so more seeds or a larger share only adds devices. progress is given
// the part that is done, from one goroutine at a time.
func (w *World) Play(ctx context.Context, scenarios []Scenario, progress func(float64)) ([]*Cell, error) {
	var cells []*Cell
	var shares []float64
	byShare, work := map[float64][]*Cell{}, 0.0
	for _, s := range scenarios {
		cells = append(cells, &Cell{Scenario: s, Takers: w.Takers(s), Times: make([][]float32, w.Runs)})
		if byShare[s.Equipped] == nil {
			shares, work = append(shares, s.Equipped), work+s.Equipped*float64(w.Runs)
		}
		byShare[s.Equipped] = append(byShare[s.Equipped], cells[len(cells)-1])
	}
	var mu sync.Mutex
	done := 0.0
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(runtime.GOMAXPROCS(0))
	for run := range w.Runs {
		for _, share := range shares {
			group.Go(func() error {
				return w.play(ctx, run, byShare[share], func(part float64) {
					mu.Lock()
					defer mu.Unlock()
					done += part * share
					progress(done / work)
				})
			})
		}
	}
	return cells, group.Wait()
}

// order returns the vehicles of a run. Seeds come from its start, and takers from its end.
func (w *World) order(run int) []int {
	return rand.New(rand.NewPCG(w.Seed, uint64(run))).Perm(w.vehicles)
}

// cast numbers a run's devices: the most seeds, then the most takers, then the infostations.
func (w *World) cast(run, seeds, takers int) (r *road, vehicles int) {
	order, devices := w.order(run), slices.Repeat([]int32{absent}, w.vehicles)
	chosen := slices.Concat(order[:seeds], order[max(seeds, w.vehicles-takers):])
	for device, vehicle := range chosen {
		devices[vehicle] = int32(device)
	}
	r = &road{reach: float32(w.Range), places: append(make([]Point, len(chosen)), w.Stations...)}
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

// play does one run of cells that have one share, and so the same contacts.
func (w *World) play(ctx context.Context, run int, cells []*Cell, progress func(part float64)) error {
	seeds, takers := 0, 0
	for _, c := range cells {
		seeds, takers = max(seeds, c.Seeds), max(takers, c.Takers)
	}
	r, vehicles := w.cast(run, seeds, takers)
	files, spreaders := make([]*holdings, len(cells)), make([]spreader, len(cells))
	for i, c := range cells {
		files[i] = &holdings{size: w.Size, lacking: c.Takers, places: r.places, have: slices.Concat(
			slices.Repeat([]float64{w.Size}, c.Seeds), slices.Repeat([]float64{absent}, vehicles-c.Seeds-c.Takers),
			make([]float64, c.Takers), slices.Repeat([]float64{w.Size}, len(w.Stations)),
		)}
		spreaders[i] = c.Model.start(files[i])
	}
	const tellEvery = 100 // seconds
	told, isLacking := 0.0, func(h *holdings) bool { return h.lacking > 0 }
	for now := r.nextTime(0); now < w.Seconds && ctx.Err() == nil && slices.ContainsFunc(files, isLacking); now = r.nextTime(now + 1) {
		r.advance(now)
		for i, s := range spreaders {
			if isLacking(files[i]) {
				s.step(now, r.pairs)
			}
		}
		if now-told >= tellEvery {
			progress((now - told) / w.Seconds)
			told = now
		}
	}
	progress(1 - told/w.Seconds)
	for i, c := range cells {
		c.record(run, files[i].delivered)
	}
	return ctx.Err()
}

func (c *Cell) record(run int, delivered []Delivery) {
	for _, d := range delivered {
		c.Times[run] = append(c.Times[run], float32(d.Seconds))
	}
	slices.Sort(c.Times[run])
	if run == 0 {
		c.First = delivered
	}
}
