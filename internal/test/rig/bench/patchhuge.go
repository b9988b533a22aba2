package bench

import (
	"cmp"
	"context"
	"errors"
	"path/filepath"
	"time"

	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/bench/report"
	"broadside/internal/test/rig/bench/tool"
	"broadside/internal/test/rig/testbed"
)

func (b *bench) patchHuge(ctx context.Context) ([]trial, error) {
	if !selected(b.Tools, report.Broadside) || !b.wants(report.Huge) {
		return nil, nil
	}
	fileSet, err := tool.NewEdited(b.dir, "map", b.Scale.Huge)
	if err != nil {
		return nil, err
	}
	// The priority makes the patch go first, so that the other file is still arriving while
	// the patch is applied.
	older, newer, err := b.product.Versions(ctx, fileSet, "--priority", "1")
	if err != nil {
		return nil, err
	}
	other, provider, err := b.publishNewFiles(ctx, "other", 1, b.Scale.Huge/5)
	if err != nil {
		return nil, err
	}
	newer, err = b.product.Import(ctx, other.Dir+"-template", newer, provider)
	return b.repeat(report.Huge, report.Broadside, defaultRuns, func(ctx context.Context, r *run) (report.Values, error) {
		a, devices, err := b.startDevices(ctx, r, 0, newer, older)
		if err != nil {
			return nil, err
		}
		return patchDuringTransfer(ctx, a, devices[1], fileSet, other)
	}), err
}

// patchDuringTransfer times an update while another file arrives. It samples the receiver's
// count of bytes until the update is in place or there is nothing else to receive.
func patchDuringTransfer(ctx context.Context, a *air.Air, d *testbed.Device, fileSet, other *tool.FileSet) (report.Values, error) {
	replaced, err := watchFile(filepath.Join(tool.Folder(d, fileSet), fileSet.Changed))
	if err := errors.Join(err, a.AllInRange()); err != nil {
		return nil, err
	}
	f := receiveMonitor{start: time.Now()}
	seconds, err := expect(ctx, f.start, patchLimit, "the update", func() bool {
		if time.Since(f.sampledAt) > sampleInterval && f.received < uint64(other.Size) {
			f.sample(ctx, d)
		}
		return f.err != nil || replaced()
	})
	usage, usageErr := d.Usage()
	return report.Values{
		report.Seconds: seconds, report.Memory: float64(usage.PeakRSS), report.Pause: f.pause.Seconds(),
		report.OfLimit: float64(f.received) / limit(report.Contacts[0], f.sampledAt.Sub(f.start)),
	}, errors.Join(err, f.err, usageErr, a.NoneInRange(), checkComplete(fileSet, tool.Folder(d, fileSet)))
}

const sampleInterval = 20 * time.Millisecond

// A receiveMonitor samples how many bytes a device has received.
type receiveMonitor struct {
	start, sampledAt, progressAt time.Time
	received                     uint64
	pause                        time.Duration // the longest time without progress since the first byte
	err                          error
}

func (f *receiveMonitor) sample(ctx context.Context, d *testbed.Device) {
	s, err := d.Status(ctx)
	f.sampledAt, f.err = time.Now(), cmp.Or(f.err, err)
	if f.received > 0 {
		f.pause = max(f.pause, f.sampledAt.Sub(f.progressAt))
	}
	if s.Bytes.Received > f.received {
		f.received, f.progressAt = s.Bytes.Received, f.sampledAt
	}
}
