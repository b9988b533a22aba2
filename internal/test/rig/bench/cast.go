package bench

import (
	"context"
	"fmt"

	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/bench/report"
	"broadside/internal/test/rig/bench/tool"
)

func (b *bench) cast(ctx context.Context) (trials []trial, _ error) {
	cargo, err := tool.NewCargo(b.dir, "maps", 1, b.Scale.File)
	if err != nil {
		return nil, err
	}
	starts := map[string]tool.StartCast{}
	for _, t := range b.tools {
		if caster, ok := t.(tool.Caster); ok {
			if starts[t.Name()], err = caster.PrepareCast(ctx, cargo.Dir+"-"+t.Name(), cargo); err != nil {
				return nil, fmt.Errorf("%s: %w", t.Name(), err)
			}
		}
	}
	for _, audience := range report.Audiences {
		for _, name := range report.Tools {
			if start := starts[name]; start != nil {
				trials = append(trials, b.repeat(audience.String(), name, usualRuns, func(ctx context.Context, r *run) (report.Values, error) {
					return castTo(ctx, r, audience, cargo, start)
				})...)
			}
		}
	}
	return trials, nil
}

// castTo does not wait for a weak receiver, which is the last.
func castTo(ctx context.Context, r *run, audience report.Audience, cargo *tool.Cargo, start tool.StartCast) (report.Values, error) {
	a, err := r.channel(1+audience.Receivers, air.MaxMTU, report.CastLoss)
	if err != nil {
		return nil, err
	}
	cast, err := start(ctx, r.dir, a, audience.Receivers)
	if err != nil {
		return nil, err
	}
	if audience.Weak {
		further := 1 - (1-report.WeakLoss)/(1-report.CastLoss)
		if err := a.SetWeak(map[int]float64{audience.Receivers: further}); err != nil {
			return nil, err
		}
		cast.Folders = cast.Folders[:audience.Receivers-1]
	}
	if err := r.begin(ctx); err != nil {
		return nil, err
	}
	return fill(ctx, r, a, cargo, cast, report.FillLimit)
}
