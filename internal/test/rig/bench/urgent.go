package bench

import (
	"context"
	"errors"
	"time"

	"broadside/internal/status"
	"broadside/internal/test/rig/bench/report"
	"broadside/internal/test/rig/bench/tool"
	"broadside/internal/test/rig/testbed"
)

// warmUpBytes is the number of bytes after which a transfer has filled its window and queues.
const warmUpBytes = 2e6

func (b *bench) urgent(ctx context.Context) (trials []trial, _ error) {
	if !selected(b.Tools, report.Broadside) {
		return nil, nil
	}
	huge, maps, err := b.publishNewFiles(ctx, "maps", 1, b.Scale.Huge)
	if err != nil {
		return nil, err
	}
	// The urgent file has a new name, so its provider's catalogue has to be sent before it.
	_, alerts, err := b.publishNewFiles(ctx, "alerts", 1, smallFile)
	if err != nil {
		return nil, err
	}
	sender, err := b.product.Import(ctx, huge.Dir+"-template", tool.Blank(), maps, alerts)
	if err != nil {
		return nil, err
	}
	fileSet, err := tool.NewFileSet(b.dir, "alerts", 2, smallFile)
	if err != nil {
		return nil, err
	}
	for _, loss := range report.UrgentLosses {
		trials = append(trials, b.repeat(report.LossName(loss), report.Broadside, productRuns, func(ctx context.Context, r *run) (report.Values, error) {
			a, devices, err := b.startDevices(ctx, r, loss, sender, tool.Blank())
			if err != nil {
				return nil, err
			}
			if err := a.AllInRange(); err != nil {
				return nil, err
			}
			if _, err := devices[1].Await(ctx, func(s status.Status) bool { return s.Bytes.Received > warmUpBytes }); err != nil {
				return nil, err
			}
			seconds, err := timeUrgentFile(ctx, devices[0], devices[1], alerts, fileSet)
			return report.Values{report.Seconds: seconds}, err
		})...)
	}
	// The first file stays as it is, and so keeps its priority.
	return trials, tool.Publish(ctx, alerts, fileSet.Dir, "--priority", "200", "--exclude", fileSet.Names[0])
}

// timeUrgentFile imports a file set into the sender. It returns the seconds from when the
// last file is in place there until it is in place at the receiver.
func timeUrgentFile(ctx context.Context, sender, receiver *testbed.Device, from *testbed.Provider, fileSet *tool.FileSet) (float64, error) {
	at := func(d *testbed.Device) func() bool {
		return func() bool { return fileSet.InPlace(tool.Folder(d, fileSet), fileSet.Names[len(fileSet.Names)-1]) }
	}
	imported := make(chan error, 1)
	go func() { imported <- sender.Import(ctx, from) }()
	if _, err := expect(ctx, time.Now(), report.UpdateLimit, "the import", at(sender)); err != nil {
		return 0, errors.Join(err, <-imported)
	}
	seconds, err := await(ctx, time.Now(), report.UpdateLimit, at(receiver))
	if err == nil && seconds != report.Never {
		err = checkComplete(fileSet, tool.Folder(receiver, fileSet))
	}
	return seconds, errors.Join(err, <-imported)
}
