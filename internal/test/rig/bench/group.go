package bench

import (
	"context"
	"errors"
	"fmt"
	"time"

	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/bench/report"
	"broadside/internal/test/rig/bench/tool"
	"broadside/internal/test/rig/testbed"
)

// offer makes a cargo and publishes it.
func (b *bench) offer(ctx context.Context, name string, files int, size int64) (*tool.Cargo, *testbed.Provider, error) {
	cargo, err := tool.NewCargo(b.dir, name, files, size)
	if err != nil {
		return nil, nil, err
	}
	provider, err := b.product.Offer(ctx, cargo)
	return cargo, provider, err
}

// convene starts a device with each stock on a new channel, and begins the run.
func (b *bench) convene(ctx context.Context, r *run, loss float64, stocks ...tool.Stock) (*air.Air, []*testbed.Device, error) {
	a, err := r.channel(len(stocks), air.MaxMTU, loss)
	if err != nil {
		return nil, nil, err
	}
	devices, err := b.product.Devices(ctx, r.dir, a, stocks...)
	if err != nil {
		return nil, nil, err
	}
	return a, devices, r.begin(ctx)
}

// whole checks that each folder has all of a cargo.
func whole(cargo *tool.Cargo, folders ...string) error {
	for _, folder := range folders {
		if files, err := cargo.Complete(folder); err != nil || files < len(cargo.Names) {
			return errors.Join(fmt.Errorf("%s lacks a file", folder), err)
		}
	}
	return nil
}

// fill puts everybody in range, calls begin, and measures until each folder has the
// cargo's one file, or for at most limit. Then it ends the run.
func fill(ctx context.Context, r *run, a *air.Air, cargo *tool.Cargo, to tool.Cast, limit time.Duration) (report.Values, error) {
	before, err := a.Traffic()
	if err := errors.Join(err, a.AllInRange()); err != nil {
		return nil, err
	}
	start := time.Now()
	if to.Begin != nil {
		if err := to.Begin(); err != nil {
			return nil, err
		}
	}
	missing := to.Folders
	seconds, err := await(ctx, start, limit, func() bool {
		for len(missing) > 0 && cargo.InPlace(missing[0], cargo.Names[0]) {
			missing = missing[1:]
		}
		return len(missing) == 0
	})
	after, trafficErr := a.Traffic()
	if err := errors.Join(err, trafficErr, a.NoneInRange(), r.end(ctx)); err != nil || seconds == report.Never {
		return report.Values{report.Seconds: seconds, report.OfSize: report.Never}, err
	}
	sent := after.Since(before)
	return report.Values{
		report.Seconds: seconds, report.OfSize: float64(sent.Bytes()) / float64(cargo.Size),
		report.Broadcast: float64(sent.Broadcast.Bytes) / float64(sent.Bytes()),
	}, whole(cargo, to.Folders...)
}
