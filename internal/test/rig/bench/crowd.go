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

// commonFiles publishes the files that all of a crowd has, and imports them.
func (b *bench) commonFiles(ctx context.Context) (*tool.Cargo, *testbed.Provider, tool.Stock, error) {
	cargo, provider, err := b.offer(ctx, "maps", b.Scale.ManyFiles/10, manySize)
	if err != nil {
		return nil, nil, tool.Stock{}, err
	}
	stock, err := b.product.Import(ctx, cargo.Dir+"-stock", tool.Stock{Subscribe: []string{cargo.Name}}, provider)
	return cargo, provider, stock, err
}

func (b *bench) crowdAlike(ctx context.Context) ([]trial, error) {
	if !selected(b.Tools, report.Broadside) || !b.wants(report.Alike) {
		return nil, nil
	}
	cargo, provider, common, err := b.commonFiles(ctx)
	if err != nil {
		return nil, err
	}
	if err := cargo.Rewrite(cargo.Names[0], 1); err != nil {
		return nil, err
	}
	if err := tool.Publish(ctx, provider, cargo.Dir); err != nil {
		return nil, err
	}
	updated, err := b.product.Import(ctx, cargo.Dir+"-updated", common, provider)
	m, marksErr := marksOf(cargo)
	return b.repeat(report.Alike, report.Broadside, usualRuns, func(ctx context.Context, r *run) (report.Values, error) {
		a, share, err := b.idle(ctx, r, slices.Repeat([]tool.Stock{common}, b.Scale.Crowd))
		if err != nil {
			return nil, err
		}
		seconds, err := b.newcomer(ctx, r, a, updated, m)
		return report.Values{report.Airtime: share, report.Seconds: seconds}, err
	}), errors.Join(err, marksErr)
}

// crowdDiffering gives each device one file that no other wants.
func (b *bench) crowdDiffering(ctx context.Context) ([]trial, error) {
	if !selected(b.Tools, report.Broadside) || !b.wants(report.Differing) {
		return nil, nil
	}
	cargo, _, common, err := b.commonFiles(ctx)
	if err != nil {
		return nil, err
	}
	own, provider, err := b.offer(ctx, "own", b.Scale.Crowd, manySize)
	if err != nil {
		return nil, err
	}
	stocks := make([]tool.Stock, b.Scale.Crowd)
	for i, name := range own.Names {
		common.Subscribe = []string{cargo.Name, tool.Pattern(own, name)}
		if stocks[i], err = b.product.Import(ctx, fmt.Sprint(own.Dir, i), common, provider); err != nil {
			return nil, err
		}
	}
	return b.repeat(report.Differing, report.Broadside, usualRuns, func(ctx context.Context, r *run) (report.Values, error) {
		_, share, err := b.idle(ctx, r, stocks)
		return report.Values{report.Airtime: share}, errors.Join(err, r.end(ctx))
	}), nil
}

// idle brings a crowd into range all at once, and returns the share of the airtime
// that it takes from then on. One more radio stays out of range.
func (b *bench) idle(ctx context.Context, r *run, stocks []tool.Stock) (*air.Air, float64, error) {
	a, err := r.channel(len(stocks)+1, air.MaxMTU, 0)
	if err != nil {
		return nil, 0, err
	}
	devices, err := b.product.Devices(ctx, r.dir, a, stocks...)
	if err != nil {
		return nil, 0, err
	}
	if err := r.begin(ctx); err != nil {
		return nil, 0, err
	}
	before, err := a.Traffic()
	if err := errors.Join(err, a.AllInRangeBut(len(stocks))); err != nil {
		return nil, 0, err
	}
	start := time.Now()
	err = sleep(ctx, b.Scale.of(report.CrowdTime))
	after, trafficErr := a.Traffic()
	share := after.Since(before).Airtime(air.BestRate, air.DefaultBroadcastRate).Seconds() / time.Since(start).Seconds()
	return a, share, errors.Join(err, trafficErr, idled(ctx, devices))
}

// idled checks that the crowd was one: all were running and in touch, and no file moved.
func idled(ctx context.Context, devices []*testbed.Device) error {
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

// newcomer starts the last device, brings it into range, and times the first frame
// that it sends with content of a file.
func (b *bench) newcomer(ctx context.Context, r *run, a *air.Air, stock tool.Stock, m marks) (float64, error) {
	radio := a.Device(b.Scale.Crowd)
	d, err := b.product.Device(filepath.Join(r.dir, "new"), radio, stock)
	if err != nil {
		return 0, err
	}
	if err := d.Start(ctx); err != nil {
		return 0, err
	}
	moment, err := firstFrame(r, radio, radio, m.in)
	if err := errors.Join(err, sleep(ctx, settle+rand.N(settle)), a.AllInRange()); err != nil {
		return 0, err
	}
	return awaitFrame(ctx, time.Now(), moment)
}
