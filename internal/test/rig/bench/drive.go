package bench

import (
	"context"
	"slices"

	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/bench/report"
	"broadside/internal/test/rig/bench/tool"
	"broadside/internal/test/rig/driveby"
)

// drive plans the drive-bys. Every tool gets the same number of runs, because a run's number
// is the seed of its pass.
func (b *bench) drive(ctx context.Context) (trials []trial, _ error) {
	prepared, err := b.prepareWithNewFiles(ctx, "maps", b.Scale.DriveBy, b.Scale.File, append([]tool.Tool{tool.BlindSender{}}, b.tools...)...)
	for _, site := range driveby.Sites {
		site.Duration = b.Scale.of(site.Duration)
		var passes []trial
		for _, e := range prepared {
			passes = append(passes, b.repeat(site.Name, e.name, defaultRuns, func(ctx context.Context, r *run) (report.Values, error) {
				return measureContact(ctx, r, air.MaxMTU, 0, e, driveBy(site))
			})...)
		}
		// UFTP busy-waits while the link is slower than its sending rate, so two runs of it
		// should not go at once.
		slices.SortStableFunc(passes, func(x, y trial) int { return x.number - y.number })
		trials = append(trials, passes...)
	}
	return trials, err
}
