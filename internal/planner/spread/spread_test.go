package spread

import (
	"fmt"
	"math"
	"math/rand/v2"
	"reflect"
	"runtime"
	"testing"
	"time"

	"broadside/certs"
	"broadside/internal/planner/city"
	"broadside/internal/planner/trace"
	"broadside/internal/proto/wire"
	"broadside/internal/test/must"
	rig "broadside/internal/test/rig/driveby"
)

var defaultSettings = Settings{Size: 20e6, Range: 150, Seconds: 900, MaxGap: 120, Runs: 5, RandomSeed: 1}

// parked returns the track of a vehicle that stands at x, with a fix at each of the times.
func parked(x float32, times ...float64) (t trace.Track) {
	for _, at := range times {
		t.Fixes = append(t.Fixes, trace.Fix{Time: at, X: x})
	}
	return t
}

// besideAStation returns the delivery times when there is one infostation at the origin.
func besideAStation(t *testing.T, model Model, tracks ...trace.Track) []float32 {
	s := defaultSettings
	s.Stations = []Point{{}}
	return must.Get(NewWorld(&trace.Trace{Tracks: tracks}, s).Simulate(t.Context(), []Scenario{{model, 100, 0}}, func(float64) {}))[0].Times[0]
}

func TestPapersModel(t *testing.T) {
	for name, c := range map[string]struct {
		tracks []trace.Track
		want   string
	}{
		"20 s within 150 m, however many": {[]trace.Track{parked(150, 0, 100), parked(-150, 0, 100), parked(1, 0, 100), parked(-301, 0, 100)}, "[20 20 20]"},
		"only complete holders serve":     {[]trace.Track{parked(100, 0, 100), parked(200, 0, 100)}, "[20 40]"},
		"it resumes after a gap":          {[]trace.Track{parked(100, 0, 11, 500, 600)}, "[508]"},
	} {
		if got := fmt.Sprint(besideAStation(t, Paper, c.tracks...)); got != c.want {
			t.Errorf("%s: got %s, want %s", name, got, c.want)
		}
	}
}

func TestBroadsidesModel(t *testing.T) {
	last := func(places ...float32) float64 {
		var tracks []trace.Track
		for _, x := range places {
			tracks = append(tracks, parked(x, 0, 100))
		}
		return float64(besideAStation(t, Broadside, tracks...)[len(places)-1])
	}
	near := last(10)
	for name, c := range map[string]struct{ got, want float64 }{
		"54 Mbit/s":                        {near, 20e6 / 4.45e6 / (1 - loss)},
		"12 Mbit/s at the edge":            {last(149) / near, 3.4},
		"two receivers divide the airtime": {last(10, 11) / near, 2},
		"one broadcast serves twelve":      {last(1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12) / near, 3.4},
		"a partial file is shared at once": {last(149, 190) / near, 4.5},
	} {
		if math.Abs(c.got/c.want-1) > 0.06 {
			t.Errorf("%s: got %.2f, want %.2f", name, c.got, c.want)
		}
	}
}

// The emulated street is calibrated to match the paper's road tests.
func TestPassMovesWhatTheEmulatedStreetDoes(t *testing.T) {
	const passes, closest = 50, 0.15 // closest is a fraction of the range, as on that street
	var emulated, modelled, steps float64
	for seed := range uint64(passes) {
		for _, step := range rig.Sites[0].Drive(seed) {
			if step.Rate >= broadcastRate {
				emulated += certs.BlockSize / wire.Airtime(frameSize, step.Rate).Seconds() * (1 - step.LossOf(frameSize))
				steps++
			}
		}
	}
	for i := range 1000 {
		along := float32(i) / 1000
		modelled += certs.BlockSize / linkAt(closest*closest+along*along*(1-closest*closest)).airtime() * (1 - loss) / 1000
	}
	t.Logf("%.2f MB/s modelled, %.2f emulated", modelled/1e6, emulated/steps/1e6)
	if math.Abs(modelled/(emulated/steps)-1) > 0.1 {
		t.Error("they differ by over 10%")
	}
}

func TestGridFindsEveryPairOnce(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	r := &road{radioRange: 150, places: make([]Point, 500)}
	for i := range r.places {
		r.places[i] = Point{random.Float32()*3000 - 1500, random.Float32()*3000 - 1500}
		r.stations = append(r.stations, int32(i))
	}
	r.advance(0)
	want := 0
	for i, a := range r.places {
		for _, b := range r.places[:i] {
			if math.Hypot(float64(a.X-b.X), float64(a.Y-b.Y)) <= 150 {
				want++
			}
		}
	}
	if len(r.pairs) != want || want < 500 {
		t.Errorf("%d pairs, want %d", len(r.pairs), want)
	}
}

func TestScenarioDoesNotDependOnOtherScenarios(t *testing.T) {
	w := NewWorld(city.City{Vehicles: 200, Side: 3000, Seconds: 900, RandomSeed: 1}.Trace(), defaultSettings)
	alone := must.Get(w.Simulate(t.Context(), []Scenario{{Paper, 50, 2}, {Broadside, 50, 2}}, func(float64) {}))
	done := 0.0
	among := must.Get(w.Simulate(t.Context(), []Scenario{{Paper, 50, 2}, {Broadside, 50, 2}, {Broadside, 50, 120}, {Paper, 10, 9}}, func(d float64) { done = d }))
	for i := range alone {
		if !reflect.DeepEqual(alone[i].Times, among[i].Times) || reflect.DeepEqual(alone[i].Times[0], alone[i].Times[1]) {
			t.Errorf("%+v: %v alone, and %v", alone[i].Scenario, alone[i].Coverage(300), among[i].Coverage(300))
		}
	}
	if math.Abs(done-1) > 1e-9 || among[2].Receivers != 80 {
		t.Errorf("progress ended at %g, and there are %d receivers", done, among[2].Receivers)
	}
}

func TestCoverageAndTimeTo(t *testing.T) {
	c := Outcome{Receivers: 4, Times: [][]float32{{1, 2, 3, 4}, {5, 6}, {}}}
	if got := c.Coverage(5); math.Abs(got.Low-2.5)+math.Abs(got.Median-25)+math.Abs(got.High-92.5) > 1e-9 || c.TimeTo(50) != 6 || !math.IsInf(c.TimeTo(51), 1) {
		t.Errorf("%+v, %g, %g", got, c.TimeTo(50), c.TimeTo(51))
	}
	c.Times = append(c.Times, []float32{7, 8, 9})
	if c.TimeTo(75) != 9 {
		t.Errorf("two runs of four reach 75%% by 9 s, not by %g", c.TimeTo(75))
	}
}

func TestPlanFindsTheFewestSeeds(t *testing.T) {
	s := defaultSettings
	s.Seconds = 400
	w := NewWorld(city.City{Vehicles: 150, Side: 5000, Seconds: s.Seconds, RandomSeed: 1}.Trace(), s)
	for _, n := range must.Get(w.Plan(t.Context(), 100, 60, func(int, float64) {})) {
		outcomes := must.Get(w.Simulate(t.Context(), []Scenario{{n.Model, 100, n.Seeds}, {n.Model, 100, n.Seeds - 1}}, func(float64) {}))
		enough, fewer := outcomes[0].Coverage(s.Seconds), outcomes[1].Coverage(s.Seconds)
		if !n.Reached || n.Seeds < 3 || enough != n.Coverage || n.In95Percent && (enough.Low < 60 || fewer.Low >= 60) || !n.In95Percent && (enough.Median < 60 || fewer.Median >= 60) {
			t.Errorf("%+v; one fewer gives %+v", n, fewer)
		}
	}
	if needs := must.Get(w.Plan(t.Context(), 100, 100, func(int, float64) {})); needs[3].Reached || needs[3].Seeds != 75 {
		t.Errorf("%+v", needs[3])
	}
}

// throughTraffic returns a trace with the paper's number of vehicles and its area, both multiplied
// by scale. As in the paper, each vehicle is on the road for only part of the time. Some therefore
// never get the file, and no run ends early.
func throughTraffic(scale int) *trace.Trace {
	const stay = 360
	fleet := city.City{Vehicles: 16_500 * scale, Side: math.Sqrt(21e6 * float64(scale)), Seconds: stay, RandomSeed: 1, NonStop: true}.Trace()
	for i, track := range fleet.Tracks {
		for j := range track.Fixes {
			track.Fixes[j].Time += math.Mod(float64(i), defaultSettings.Seconds-stay)
		}
	}
	return fleet
}

// BenchmarkScale simulates four runs of the paper's scenarios. It then does the same with ten times
// the vehicles, seeds and area.
func BenchmarkScale(b *testing.B) {
	var took [2]time.Duration
	var pairs [2]int
	for b.Loop() {
		for i, scale := range []int{1, 10} {
			s := defaultSettings
			scenarios := []Scenario{}
			for percent := 12.5; percent > 0.3; percent /= 2 {
				for _, seeds := range []int{4, 12, 24} {
					scenarios = append(scenarios, Scenario{Paper, percent, seeds * scale}, Scenario{Broadside, percent, seeds * scale})
				}
			}
			s.Runs = 4
			fleet := throughTraffic(scale)
			runtime.GC()
			start := time.Now()
			w := NewWorld(fleet, s)
			must.Get(w.Simulate(b.Context(), scenarios, func(float64) {}))
			took[i] += time.Since(start)
			r, _ := w.assignDevices(0, 0, w.Receivers(scenarios[0]))
			for now := 0.0; now < s.Seconds; now++ {
				r.advance(now)
				pairs[i] += len(r.pairs)
			}
		}
	}
	b.ReportMetric(took[0].Seconds()/float64(b.N), "s/small")
	b.ReportMetric(float64(took[1])/float64(took[0]), "ratio")
	b.ReportMetric(float64(pairs[1])/float64(pairs[0]), "pairs-ratio")
}
