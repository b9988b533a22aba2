package spread

import (
	"context"
	"slices"
)

// A Requirement is the smallest number of seeds that reaches a coverage within the world's time.
type Requirement struct {
	Model Model `json:"model"`
	// In95Percent is set if the coverage must be reached in 95% of runs. Otherwise half of the runs
	// are enough.
	In95Percent bool `json:"in_95_percent_of_runs"`
	// If Reached is false, Seeds is the largest number that was tried.
	Seeds    int  `json:"seeds"`
	Reached  bool `json:"reached"`
	Coverage Band `json:"coverage_percent"`
}

// Plan searches for the number of seeds that each model needs to reach a coverage of percent. It
// tries up to half of the vehicles as seeds. The search makes several passes, and progress is
// called in each as it is in Simulate.
func (w *World) Plan(ctx context.Context, equipped, percent float64, progress func(pass int, done float64)) ([]Requirement, error) {
	tried := map[Scenario]Band{}
	for pass := 1; ; pass++ {
		var needs []Requirement
		var next []Scenario
		for _, model := range Models {
			for _, in95Percent := range []bool{false, true} {
				need, more := w.search(tried, Scenario{Model: model, Equipped: equipped}, percent, in95Percent)
				needs = append(needs, need)
				next = append(next, slices.DeleteFunc(more, func(s Scenario) bool { return slices.Contains(next, s) })...)
			}
		}
		if len(next) == 0 {
			return needs, nil
		}
		outcomes, err := w.Simulate(ctx, next, func(done float64) { progress(pass, done) })
		if err != nil {
			return nil, err
		}
		for _, o := range outcomes {
			tried[o.Scenario] = o.Coverage(w.Seconds)
		}
	}
}

// search returns the best answer so far, and the scenarios to try next. A pass with several
// scenarios costs little more than a pass with one. So search tries four doublings of the seeds at
// once until it has enough, and then divides the remaining interval into six.
func (w *World) search(tried map[Scenario]Band, s Scenario, percent float64, in95Percent bool) (need Requirement, next []Scenario) {
	need = Requirement{Model: s.Model, In95Percent: in95Percent}
	tooFew, most := -1, w.vehicles/2
	if len(w.Stations) == 0 {
		tooFew = 0
	}
	for s.Seeds = 0; s.Seeds <= most && !need.Reached; s.Seeds++ {
		if band, ok := tried[s]; ok {
			need.Seeds = s.Seeds
			need.Coverage = band
			need.Reached = band.Low >= percent || !in95Percent && band.Median >= percent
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
