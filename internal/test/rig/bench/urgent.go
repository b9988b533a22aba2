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

// underWay is the bytes after which a transfer has filled its window and queues.
const underWay = 2e6

func (b *bench) urgent(ctx context.Context) (trials []trial, _ error) {
	if !selected(b.Tools, report.Broadside) {
		return nil, nil
	}
	huge, maps, err := b.offer(ctx, "maps", 1, b.Scale.Huge)
	if err != nil {
		return nil, err
	}
	// The urgent file is a new name, so its provider's catalogue has to go first.
	_, alerts, err := b.offer(ctx, "alerts", 1, smallFile)
	if err != nil {
		return nil, err
	}
	sender, err := b.product.Import(ctx, huge.Dir+"-stock", tool.Blank(), maps, alerts)
	if err != nil {
		return nil, err
	}
	cargo, err := tool.NewCargo(b.dir, "alerts", 2, smallFile)
	if err != nil {
		return nil, err
	}
	for _, loss := range report.UrgentLosses {
		trials = append(trials, b.repeat(report.LossName(loss), report.Broadside, productRuns, func(ctx context.Context, r *run) (report.Values, error) {
			a, devices, err := b.convene(ctx, r, loss, sender, tool.Blank())
			if err != nil {
				return nil, err
			}
			if err := a.AllInRange(); err != nil {
				return nil, err
			}
			if _, err := devices[1].Await(ctx, func(s status.Status) bool { return s.Bytes.Received > underWay }); err != nil {
				return nil, err
			}
			seconds, err := overtake(ctx, devices[0], devices[1], alerts, cargo)
			return report.Values{report.Seconds: seconds}, err
		})...)
	}
	// The first file stays as it is, and so keeps its priority.
	return trials, tool.Publish(ctx, alerts, cargo.Dir, "--priority", "200", "--exclude", cargo.Names[0])
}

// overtake imports a cargo into the sender, and times its last file from being in
// place there to being in place at the receiver.
func overtake(ctx context.Context, sender, receiver *testbed.Device, from *testbed.Provider, cargo *tool.Cargo) (float64, error) {
	at := func(d *testbed.Device) func() bool {
		return func() bool { return cargo.InPlace(tool.Folder(d, cargo), cargo.Names[len(cargo.Names)-1]) }
	}
	imported := make(chan error, 1)
	go func() { imported <- sender.Import(ctx, from) }()
	if _, err := expect(ctx, time.Now(), report.UpdateLimit, "the import", at(sender)); err != nil {
		return 0, errors.Join(err, <-imported)
	}
	seconds, err := await(ctx, time.Now(), report.UpdateLimit, at(receiver))
	if err == nil && seconds != report.Never {
		err = whole(cargo, tool.Folder(receiver, cargo))
	}
	return seconds, errors.Join(err, <-imported)
}
