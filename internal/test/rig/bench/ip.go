package bench

import (
	"context"
	"time"

	"broadside/internal/test/rig/bench/report"
	"broadside/internal/test/rig/bench/tool"
	"broadside/internal/test/rig/driveby"
)

// ip has its longest contacts first, so that those share their waves.
func (b *bench) ip(ctx context.Context) (trials []trial, _ error) {
	if !selected(b.Tools, report.Broadside) {
		return nil, nil
	}
	var longest time.Duration
	for _, site := range driveby.Sites {
		longest = max(longest, b.Scale.of(site.Duration))
	}
	cargo, err := tool.NewCargo(b.dir, "maps", int(limit(report.Contacts[0], longest))/int(b.Scale.File)+2, b.Scale.File)
	if err != nil {
		return nil, err
	}
	stocks, err := b.product.Stocks(ctx, cargo.Dir+"-stock", cargo)
	if err != nil {
		return nil, err
	}
	add := func(place string, loss float64, e encounter) {
		for _, t := range report.Transports {
			product := b.product
			product.OverTCP = t.TCP
			start := product.Starter(cargo, stocks)
			trials = append(trials, b.repeat(t.At(place), report.Broadside, usualRuns, func(ctx context.Context, r *run) (report.Values, error) {
				return carry(ctx, r, t.MTU, loss, entrant{cargo: cargo, start: start}, e)
			})...)
		}
	}
	for _, site := range driveby.Sites {
		site.Duration = b.Scale.of(site.Duration)
		add(site.Name, 0, passing(site))
	}
	for _, c := range report.Contacts[:3] {
		add(report.LossName(c.Loss), c.Loss, staying(b.Scale.of(c.Length)))
	}
	return trials, nil
}
