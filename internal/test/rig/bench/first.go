package bench

import (
	"context"
	"time"

	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/bench/report"
	"broadside/internal/test/rig/bench/tool"
)

const firstRuns = 15

func (b *bench) first(ctx context.Context) (trials []trial, _ error) {
	prepared, err := b.prepareWithNewFiles(ctx, "maps", b.enoughFiles(b.Scale.File), b.Scale.File, b.tools...)
	if err != nil {
		return nil, err
	}
	prints, err := fingerprintsOf(prepared[0].fileSet)
	for _, loss := range report.FirstLosses {
		for _, e := range prepared {
			if e.name == report.Broadside {
				e.runs = firstRuns
			}
			trials = append(trials, b.repeat(report.LossName(loss), e.name, e.runs, func(ctx context.Context, r *run) (report.Values, error) {
				seconds, err := firstData(ctx, r, loss, e, prints)
				return report.Values{report.Seconds: seconds}, err
			})...)
		}
	}
	return trials, err
}

// firstData returns the seconds until the first frame with file content arrives. Catalogues
// and tree nodes do not count as content.
func firstData(ctx context.Context, r *run, loss float64, e preparedTool, m fingerprints) (float64, error) {
	a, err := r.channel(2, air.MaxMTU, loss)
	if err != nil {
		return 0, err
	}
	pair, err := e.start(ctx, r.link(a, air.BestRate))
	if err != nil {
		return 0, err
	}
	moment, err := firstFrame(r, a.Device(1), a.Device(0), m.in)
	if err != nil {
		return 0, err
	}
	if err := r.begin(ctx); err != nil {
		return 0, err
	}
	if err := a.AllInRange(); err != nil {
		return 0, err
	}
	start := time.Now()
	if encrypted, ok := pair.(tool.Encrypted); ok {
		return await(ctx, start, report.FirstLimit, encrypted.Begun)
	}
	return awaitFrame(ctx, start, moment)
}
