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

// publishNewFiles makes a file set and publishes it under a new provider.
func (b *bench) publishNewFiles(ctx context.Context, name string, files int, size int64) (*tool.FileSet, *testbed.Provider, error) {
	fileSet, err := tool.NewFileSet(b.dir, name, files, size)
	if err != nil {
		return nil, nil, err
	}
	provider, err := b.product.PublishAsNewProvider(ctx, fileSet)
	return fileSet, provider, err
}

// startDevices starts one device for each template on a new channel, and begins the run.
func (b *bench) startDevices(ctx context.Context, r *run, loss float64, templates ...tool.StoreTemplate) (*air.Air, []*testbed.Device, error) {
	a, err := r.channel(len(templates), air.MaxMTU, loss)
	if err != nil {
		return nil, nil, err
	}
	devices, err := b.product.Devices(ctx, r.dir, a, templates...)
	if err != nil {
		return nil, nil, err
	}
	return a, devices, r.begin(ctx)
}

// checkComplete checks that each folder has every file of a file set.
func checkComplete(fileSet *tool.FileSet, folders ...string) error {
	for _, folder := range folders {
		if files, err := fileSet.Complete(folder); err != nil || files < len(fileSet.Names) {
			return errors.Join(fmt.Errorf("%s lacks a file", folder), err)
		}
	}
	return nil
}

// measureUntilComplete puts all devices in range and calls to.Begin. It measures until each
// folder has the file set's only file, or for at most limit. Then it ends the run.
func measureUntilComplete(ctx context.Context, r *run, a *air.Air, fileSet *tool.FileSet, to tool.Multicast, limit time.Duration) (report.Values, error) {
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
		for len(missing) > 0 && fileSet.InPlace(missing[0], fileSet.Names[0]) {
			missing = missing[1:]
		}
		return len(missing) == 0
	})
	after, trafficErr := a.Traffic()
	err = errors.Join(err, trafficErr, a.NoneInRange(), r.end(ctx))
	if err != nil || seconds == report.Never {
		return report.Values{report.Seconds: seconds, report.OfSize: report.Never}, err
	}
	sent := after.Since(before)
	return report.Values{
		report.Seconds: seconds, report.OfSize: float64(sent.Bytes()) / float64(fileSet.Size),
		report.Broadcast: float64(sent.Broadcast.Bytes) / float64(sent.Bytes()),
	}, checkComplete(fileSet, to.Folders...)
}
