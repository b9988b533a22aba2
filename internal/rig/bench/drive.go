package bench

import (
	"context"
	"slices"

	"broadside/internal/rig/air"
	"broadside/internal/rig/bench/report"
	"broadside/internal/rig/bench/tool"
	"broadside/internal/rig/road"
)

// drive gives every tool as many runs, because a run's number is its seed.
func (b *bench) drive(ctx context.Context) (trials []trial, _ error) {
	entrants, err := b.load(ctx, "maps", b.Scale.DriveBy, b.Scale.File, append([]tool.Tool{tool.Blind{}}, b.tools...)...)
	for _, site := range road.Sites {
		site.Duration = b.Scale.of(site.Duration)
		var passes []trial
		for _, e := range entrants {
			passes = append(passes, b.repeat(site.Name, e.name, peerRuns, func(ctx context.Context, r *run) (report.Values, error) {
				return driveBy(ctx, r, site.Drive(uint64(r.number)+1), e)
			})...)
		}
		// UFTP spins while the link is slower than it, so no two should run at once.
		slices.SortStableFunc(passes, func(x, y trial) int { return x.number - y.number })
		trials = append(trials, passes...)
	}
	return trials, err
}

func driveBy(ctx context.Context, r *run, steps []road.Step, e entrant) (report.Values, error) {
	a, err := r.channel(2, air.MaxMTU, 0)
	if err != nil {
		return nil, err
	}
	drive, err := a.LoadDrive(steps)
	if err != nil {
		return nil, err
	}
	pair, err := e.start(ctx, r.link(a, tool.Varying))
	if err != nil {
		return nil, err
	}
	if err := r.begin(ctx); err != nil {
		return nil, err
	}
	late, err := drive.Play(ctx)
	if err != nil {
		return nil, err
	}
	v := report.Values{report.Late: late.Seconds()}
	for _, s := range steps {
		v[report.Modelled] += air.Limit(s.Rate, air.MaxMTU) * 1e6 / 8 * road.StepTime.Seconds() * (1 - s.LossOf(air.MaxMTU))
	}
	return v, harvest(ctx, r, pair, e.cargo, v)
}
