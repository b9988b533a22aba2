package bench

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"time"

	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/bench/report"
	"broadside/internal/test/rig/bench/tool"
	"broadside/internal/test/rig/testbed"
)

// commonFiles publishes the files that every device of a crowd has, and imports them into a template.
func (b *bench) commonFiles(ctx context.Context) (*tool.FileSet, *testbed.Provider, tool.StoreTemplate, error) {
	fileSet, provider, err := b.publishNewFiles(ctx, "maps", b.Scale.ManyFiles/10, manySize)
	if err != nil {
		return nil, nil, tool.StoreTemplate{}, err
	}
	template, err := b.product.Import(ctx, fileSet.Dir+"-template", tool.StoreTemplate{Subscribe: []string{fileSet.Name}}, provider)
	return fileSet, provider, template, err
}

func (b *bench) crowdAlike(ctx context.Context) ([]trial, error) {
	if !selected(b.Tools, report.Broadside) || !b.wants(report.Alike) {
		return nil, nil
	}
	fileSet, provider, common, err := b.commonFiles(ctx)
	if err != nil {
		return nil, err
	}
	if err := fileSet.Rewrite(fileSet.Names[0], 1); err != nil {
		return nil, err
	}
	if err := tool.Publish(ctx, provider, fileSet.Dir); err != nil {
		return nil, err
	}
	updated, err := b.product.Import(ctx, fileSet.Dir+"-updated", common, provider)
	m, fingerprintsErr := fingerprintsOf(fileSet)
	return b.repeat(report.Alike, report.Broadside, defaultRuns, func(ctx context.Context, r *run) (report.Values, error) {
		a, fraction, err := b.measureIdleCrowd(ctx, r, slices.Repeat([]tool.StoreTemplate{common}, b.Scale.Crowd))
		if err != nil {
			return nil, err
		}
		seconds, err := b.timeNewcomer(ctx, r, a, updated, m)
		return report.Values{report.Airtime: fraction, report.Seconds: seconds}, err
	}), errors.Join(err, fingerprintsErr)
}

// crowdDiffering gives each device one file that no other wants.
func (b *bench) crowdDiffering(ctx context.Context) ([]trial, error) {
	if !selected(b.Tools, report.Broadside) || !b.wants(report.Differing) {
		return nil, nil
	}
	fileSet, _, common, err := b.commonFiles(ctx)
	if err != nil {
		return nil, err
	}
	own, provider, err := b.publishNewFiles(ctx, "own", b.Scale.Crowd, manySize)
	if err != nil {
		return nil, err
	}
	templates := make([]tool.StoreTemplate, b.Scale.Crowd)
	for i, name := range own.Names {
		common.Subscribe = []string{fileSet.Name, tool.Pattern(own, name)}
		if templates[i], err = b.product.Import(ctx, fmt.Sprint(own.Dir, i), common, provider); err != nil {
			return nil, err
		}
	}
	return b.repeat(report.Differing, report.Broadside, defaultRuns, func(ctx context.Context, r *run) (report.Values, error) {
		_, fraction, err := b.measureIdleCrowd(ctx, r, templates)
		return report.Values{report.Airtime: fraction}, errors.Join(err, r.end(ctx))
	}), nil
}

// measureIdleCrowd brings a crowd into range all at once, and returns the fraction of the
// airtime that it uses from then on. The channel has one more radio, for the newcomer, which
// stays out of range.
func (b *bench) measureIdleCrowd(ctx context.Context, r *run, templates []tool.StoreTemplate) (*air.Air, float64, error) {
	a, err := r.channel(len(templates)+1, air.MaxMTU, 0)
	if err != nil {
		return nil, 0, err
	}
	devices, err := b.product.Devices(ctx, r.dir, a, templates...)
	if err != nil {
		return nil, 0, err
	}
	if err := r.begin(ctx); err != nil {
		return nil, 0, err
	}
	before, err := a.Traffic()
	if err := errors.Join(err, a.AllInRangeBut(len(templates))); err != nil {
		return nil, 0, err
	}
	start := time.Now()
	err = sleep(ctx, b.Scale.of(report.CrowdTime))
	after, trafficErr := a.Traffic()
	fraction := after.Since(before).Airtime(air.BestRate, air.DefaultBroadcastRate).Seconds() / time.Since(start).Seconds()
	return a, fraction, errors.Join(err, trafficErr, checkCrowdWasIdle(ctx, devices))
}

// checkCrowdWasIdle checks that the measurement is valid: every device was running and heard
// others, and no file was transferred.
func checkCrowdWasIdle(ctx context.Context, devices []*testbed.Device) error {
	for i, d := range devices {
		s, err := d.Status(ctx)
		if err != nil {
			return err
		}
		if s.Counters.FramesReceived == 0 || s.Bytes.Received > 0 {
			return fmt.Errorf("device %d heard %d frames and took %d bytes of files", i, s.Counters.FramesReceived, s.Bytes.Received)
		}
	}
	return nil
}

// timeNewcomer starts the last device, brings it into range, and times the first frame
// that it sends with content of a file.
func (b *bench) timeNewcomer(ctx context.Context, r *run, a *air.Air, template tool.StoreTemplate, m fingerprints) (float64, error) {
	radio := a.Device(b.Scale.Crowd)
	d, err := b.product.Device(filepath.Join(r.dir, "new"), radio, template)
	if err != nil {
		return 0, err
	}
	if err := d.Start(ctx); err != nil {
		return 0, err
	}
	moment, err := firstFrame(r, radio, radio, m.in)
	if err := errors.Join(err, sleep(ctx, drainTime+rand.N(drainTime)), a.AllInRange()); err != nil {
		return 0, err
	}
	return awaitFrame(ctx, time.Now(), moment)
}
