package bench

import (
	"bytes"
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"time"

	"broadside/internal/proto/wire"
	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/bench/report"
	"broadside/internal/test/rig/bench/tool"
)

const (
	manySize   = 2000 // bytes in each of many files
	fewChanges = 5
	idleTime   = 10 * time.Second
)

func (b *bench) many(ctx context.Context) (trials []trial, _ error) {
	fileSet, err := tool.NewUpdate(b.dir, "maps", b.Scale.ManyFiles, manySize)
	if err != nil {
		return nil, err
	}
	prepared, err := b.prepareTools(ctx, fileSet, b.tools...)
	if err != nil {
		return nil, err
	}
	for _, e := range prepared {
		trials = append(trials, b.repeat(report.Update, e.name, e.runs, func(ctx context.Context, r *run) (report.Values, error) {
			return update(ctx, r, e)
		})...)
	}
	if !selected(b.Tools, report.Broadside) {
		return trials, nil
	}
	alone, err := b.alone(ctx)
	if err != nil {
		return nil, err
	}
	publish, err := b.publish(ctx)
	return slices.Concat(trials, alone, publish), err
}

func update(ctx context.Context, r *run, e preparedTool) (report.Values, error) {
	newer, err := os.ReadFile(filepath.Join(e.fileSet.Dir, e.fileSet.Changed))
	if err != nil {
		return nil, err
	}
	a, err := r.channel(2, air.MaxMTU, 0)
	if err != nil {
		return nil, err
	}
	link := r.link(a, air.BestRate)
	link.Eager = true
	pair, err := e.start(ctx, link)
	if err != nil {
		return nil, err
	}
	inPlace := func() bool {
		content, _ := os.ReadFile(filepath.Join(pair.Folder(), e.fileSet.Changed)) // the file may be missing for a moment
		return bytes.Equal(content, newer)
	}
	if err := r.begin(ctx); err != nil {
		return nil, err
	}
	if inPlace() {
		return nil, errors.New("the update was in place before the contact")
	}
	m := &usageMeter{pair: pair}
	m.read()
	if err := a.AllInRange(); err != nil {
		return nil, err
	}
	seconds, err := await(ctx, time.Now(), report.UpdateLimit, m.during(inPlace))
	if err == nil {
		err = r.end(ctx)
	}
	m.read()
	return report.Values{report.Seconds: seconds, report.Memory: float64(max(m.peak[0], m.peak[1]))}, errors.Join(err, m.err)
}

func (b *bench) alone(ctx context.Context) ([]trial, error) {
	fileSet, err := tool.NewFileSet(b.dir, "alone", b.Scale.ManyFiles, manySize)
	if err != nil {
		return nil, err
	}
	templates, err := b.product.Templates(ctx, fileSet.Dir+"-templates", fileSet)
	return b.repeat(report.Alone, report.Broadside, defaultRuns, func(ctx context.Context, r *run) (report.Values, error) {
		return b.startAlone(ctx, r, templates[0])
	}), err
}

// startAlone times the first beacon, and then watches the daemon idle.
func (b *bench) startAlone(ctx context.Context, r *run, template tool.StoreTemplate) (report.Values, error) {
	a, err := r.channel(1, air.MaxMTU, 0)
	if err != nil {
		return nil, err
	}
	d, err := b.product.Device(r.dir, a.Device(0), template)
	if err != nil {
		return nil, err
	}
	beacon, err := firstFrame(r, d.Radio, d.Radio, func(payload []byte) bool { return bytesOfKind(payload, wire.Beacon) > 0 })
	if err != nil {
		return nil, err
	}
	if err := r.begin(ctx); err != nil {
		return nil, err
	}
	start := time.Now()
	if err := d.Start(ctx); err != nil {
		return nil, err
	}
	if _, err := expect(ctx, start, report.FirstLimit, "a beacon", func() bool { return beacon.Load() != nil }); err != nil {
		return nil, err
	}
	if err := sleep(ctx, drainTime); err != nil {
		return nil, err
	}
	before, beforeErr := d.Usage()
	err = sleep(ctx, b.Scale.of(idleTime))
	after, afterErr := d.Usage()
	return report.Values{
		report.Seconds: beacon.Load().Sub(start).Seconds(),
		report.Core:    (after.CPU - before.CPU).Seconds() / b.Scale.of(idleTime).Seconds(),
		report.Memory:  float64(after.PeakRSS),
	}, errors.Join(beforeErr, err, afterErr)
}

// publish plans trials that each publish a new version to the same repository.
func (b *bench) publish(ctx context.Context) ([]trial, error) {
	fileSet, err := tool.NewFileSet(b.dir, "edited", b.Scale.ManyFiles, manySize)
	if err != nil {
		return nil, err
	}
	provider, err := b.product.CA.Issue(ctx, fileSet.Name)
	if err != nil {
		return nil, err
	}
	return b.repeat(report.Publish, report.Broadside, defaultRuns, func(ctx context.Context, r *run) (report.Values, error) {
		for i := range fewChanges {
			if err := fileSet.Rewrite(fileSet.Names[i*len(fileSet.Names)/fewChanges], r.number+1); err != nil {
				return nil, err
			}
		}
		if err := r.begin(ctx); err != nil {
			return nil, err
		}
		start := time.Now()
		err := provider.Publish(ctx, fileSet.Dir)
		return report.Values{report.Seconds: time.Since(start).Seconds()}, err
	}), provider.Publish(ctx, fileSet.Dir)
}
