package bench

import (
	"context"
	"slices"

	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/bench/report"
	"broadside/internal/test/rig/bench/tool"
	"broadside/internal/test/rig/driveby"
)

// drive gives every tool as many runs, because a run's number is its seed.
func (b *bench) drive(ctx context.Context) (trials []trial, _ error) {
	entrants, err := b.load(ctx, "maps", b.Scale.DriveBy, b.Scale.File, append([]tool.Tool{tool.Blind{}}, b.tools...)...)
	for _, site := range driveby.Sites {
		site.Duration = b.Scale.of(site.Duration)
		var passes []trial
		for _, e := range entrants {
			passes = append(passes, b.repeat(site.Name, e.name, usualRuns, func(ctx context.Context, r *run) (report.Values, error) {
				return carry(ctx, r, air.MaxMTU, 0, e, passing(site))
			})...)
		}
		// UFTP spins while the link is slower than it, so no two should run at once.
		slices.SortStableFunc(passes, func(x, y trial) int { return x.number - y.number })
		trials = append(trials, passes...)
	}
	return trials, err
}
