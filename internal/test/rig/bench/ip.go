package bench

import (
	"context"
	"time"

	"broadside/internal/test/rig/bench/report"
	"broadside/internal/test/rig/bench/tool"
	"broadside/internal/test/rig/driveby"
)

// ip plans the comparison with Broadside-IP. The longest contacts come first, so that they
// run in the same batches.
func (b *bench) ip(ctx context.Context) (trials []trial, _ error) {
	if !selected(b.Tools, report.Broadside) {
		return nil, nil
	}
	var longest time.Duration
	for _, site := range driveby.Sites {
		longest = max(longest, b.Scale.of(site.Duration))
	}
	fileSet, err := tool.NewFileSet(b.dir, "maps", int(limit(report.Contacts[0], longest))/int(b.Scale.File)+2, b.Scale.File)
	if err != nil {
		return nil, err
	}
	templates, err := b.product.Templates(ctx, fileSet.Dir+"-template", fileSet)
	if err != nil {
		return nil, err
	}
	add := func(place string, loss float64, e contactSetup) {
		for _, t := range report.Transports {
			product := b.product
			product.OverTCP = t.TCP
			start := product.Starter(fileSet, templates)
			trials = append(trials, b.repeat(t.At(place), report.Broadside, defaultRuns, func(ctx context.Context, r *run) (report.Values, error) {
				return measureContact(ctx, r, t.MTU, loss, preparedTool{fileSet: fileSet, start: start}, e)
			})...)
		}
	}
	for _, site := range driveby.Sites {
		site.Duration = b.Scale.of(site.Duration)
		add(site.Name, 0, driveBy(site))
	}
	for _, c := range report.Contacts[:3] {
		add(report.LossName(c.Loss), c.Loss, fixedContact(b.Scale.of(c.Length)))
	}
	return trials, nil
}
