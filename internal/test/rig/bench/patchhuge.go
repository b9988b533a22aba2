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
	cargo, err := tool.NewEdited(b.dir, "map", b.Scale.Huge)
	if err != nil {
		return nil, err
	}
	// The priority brings the patch first, so that the other file is still moving.
	older, newer, err := b.product.Versions(ctx, cargo, "--priority", "1")
	if err != nil {
		return nil, err
	}
	other, provider, err := b.offer(ctx, "other", 1, b.Scale.Huge/5)
	if err != nil {
		return nil, err
	}
	newer, err = b.product.Import(ctx, other.Dir+"-stock", newer, provider)
	return b.repeat(report.Huge, report.Broadside, usualRuns, func(ctx context.Context, r *run) (report.Values, error) {
		a, devices, err := b.convene(ctx, r, 0, newer, older)
		if err != nil {
			return nil, err
		}
		return patchBeside(ctx, a, devices[1], cargo, other)
	}), err
}

// patchBeside times an update, and follows the receiver's count of bytes until the
// update is in place or there is nothing else to receive.
func patchBeside(ctx context.Context, a *air.Air, d *testbed.Device, cargo, other *tool.Cargo) (report.Values, error) {
	replaced, err := watchFile(filepath.Join(tool.Folder(d, cargo), cargo.Changed))
	if err := errors.Join(err, a.AllInRange()); err != nil {
		return nil, err
	}
	f := flow{start: time.Now()}
	seconds, err := expect(ctx, f.start, patchLimit, "the update", func() bool {
		if time.Since(f.read) > flowStep && f.received < uint64(other.Size) {
			f.sample(ctx, d)
		}
		return f.err != nil || replaced()
	})
	usage, usageErr := d.Usage()
	return report.Values{
		report.Seconds: seconds, report.Memory: float64(usage.PeakRSS), report.Pause: f.pause.Seconds(),
		report.OfLimit: float64(f.received) / limit(report.Contacts[0], f.read.Sub(f.start)),
	}, errors.Join(err, f.err, usageErr, a.NoneInRange(), whole(cargo, tool.Folder(d, cargo)))
}

const flowStep = 20 * time.Millisecond

// A flow follows a device's received bytes.
type flow struct {
	start, read, grew time.Time
	received          uint64
	pause             time.Duration // the longest since the first byte
	err               error
}

func (f *flow) sample(ctx context.Context, d *testbed.Device) {
	s, err := d.Status(ctx)
	f.read, f.err = time.Now(), cmp.Or(f.err, err)
	if f.received > 0 {
		f.pause = max(f.pause, f.read.Sub(f.grew))
	}
	if s.Bytes.Received > f.received {
		f.received, f.grew = s.Bytes.Received, f.read
	}
}
