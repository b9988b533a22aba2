package spread

import (
	"context"
	"slices"
)

// A Need is the fewest seeds that reach a coverage in the world's time.
type Need struct {
	Model Model `json:"model"`
	// Sure is set for the seeds that do so in 95% of runs, and not only in half.
	Sure bool `json:"in_95_percent_of_runs"`
	// Seeds is the most that were tried if Reached is not set.
	Seeds    int  `json:"seeds"`
	Reached  bool `json:"reached"`
	Coverage Band `json:"coverage_percent"`
}

// Plan tries up to half of the vehicles as seeds. progress is as for Play, for each pass.
func (w *World) Plan(ctx context.Context, equipped, percent float64, progress func(pass int, done float64)) ([]Need, error) {
	tried := map[Scenario]Band{}
	for pass := 1; ; pass++ {
		var needs []Need
		var next []Scenario
		for _, model := range Models {
			for _, sure := range []bool{false, true} {
				need, more := w.search(tried, Scenario{Model: model, Equipped: equipped}, percent, sure)
				needs, next = append(needs, need), append(next, slices.DeleteFunc(more, func(s Scenario) bool { return slices.Contains(next, s) })...)
			}
		}
		if len(next) == 0 {
			return needs, nil
		}
		cells, err := w.Play(ctx, next, func(done float64) { progress(pass, done) })
		if err != nil {
			return nil, err
		}
		for _, c := range cells {
			tried[c.Scenario] = c.Coverage(w.Seconds)
		}
	}
}

// search returns the best answer so far, and what to try next. A pass costs little more for
// several scenarios than for one, so it doubles four times at once, and then cuts in six.
func (w *World) search(tried map[Scenario]Band, s Scenario, percent float64, sure bool) (need Need, next []Scenario) {
	need = Need{Model: s.Model, Sure: sure}
	tooFew, most := -1, w.vehicles/2
	if len(w.Stations) == 0 {
		tooFew = 0
	}
	for s.Seeds = 0; s.Seeds <= most && !need.Reached; s.Seeds++ {
		if band, ok := tried[s]; ok {
			need.Seeds, need.Coverage, need.Reached = s.Seeds, band, band.Low >= percent || !sure && band.Median >= percent
			if !need.Reached {
				tooFew = s.Seeds
			}
		}
	}
	for s.Seeds = tooFew; !need.Reached && s.Seeds < most && len(next) < 4; {
		s.Seeds = min(max(2*s.Seeds, s.Seeds+1), most)
		next = append(next, s)
	}
	step := (need.Seeds - tooFew + 5) / 6
	for s.Seeds = tooFew + step; need.Reached && s.Seeds < need.Seeds; s.Seeds += step {
		next = append(next, s)
	}
	return need, next
}
