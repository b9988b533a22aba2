package bench

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/bench/report"
	"broadside/internal/test/rig/bench/tool"
)

const patchLimit = 2 * time.Minute

func (b *bench) patch(ctx context.Context) (trials []trial, _ error) {
	for _, name := range report.PatchPairs {
		if !b.wants(name) {
			continue
		}
		if _, err := os.Stat(b.Data); err != nil && name != report.Tiles {
			fmt.Fprintf(b.Progress, "%s, %s: left out, because there is no folder %q; see -data\n", report.Patch, name, b.Data)
			continue
		}
		more, err := b.patchPair(ctx, name)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		trials = append(trials, more...)
	}
	return trials, nil
}

func (b *bench) versions(ctx context.Context, name string) (*tool.FileSet, error) {
	if name == report.Tiles {
		return tool.NewTiles(ctx, b.dir, "tiles", b.Scale.Huge/10)
	}
	return tool.NewRealVersions(b.dir, b.Data, name)
}

func (b *bench) patchPair(ctx context.Context, name string) (trials []trial, _ error) {
	fileSet, err := b.versions(ctx, name)
	if err != nil {
		return nil, err
	}
	if selected(b.Tools, report.Rsync) {
		prepared, err := b.prepareTools(ctx, fileSet, tool.RsyncDelta{})
		if err != nil {
			return nil, err
		}
		trials = b.repeat(name, report.Rsync, defaultRuns, func(ctx context.Context, r *run) (report.Values, error) {
			return measureRsyncDelta(ctx, r, prepared[0])
		})
	}
	if !selected(b.Tools, report.Broadside) {
		return trials, nil
	}
	zstd, err := tool.ZstdPatch(ctx, fileSet)
	if err != nil {
		return nil, err
	}
	older, newer, err := b.product.Versions(ctx, fileSet)
	return append(trials, b.repeat(name, report.Broadside, defaultRuns, func(ctx context.Context, r *run) (report.Values, error) {
		v := report.Values{report.Size: float64(fileSet.Size), report.Zstd: float64(zstd)}
		return v, b.relay(ctx, r, fileSet, v, newer, older, older)
	})...), err
}

func measureRsyncDelta(ctx context.Context, r *run, e preparedTool) (report.Values, error) {
	a, err := r.channel(2, air.MaxMTU, 0)
	if err != nil {
		return nil, err
	}
	pair, err := e.start(ctx, r.link(a, air.BestRate))
	if err != nil {
		return nil, err
	}
	if err := r.begin(ctx); err != nil {
		return nil, err
	}
	bytes, err := hop(ctx, a, 0, e.fileSet, pair.Folder())
	return report.Values{report.Size: float64(e.fileSet.Size), report.OnAir: bytes}, errors.Join(err, r.end(ctx), checkComplete(e.fileSet, pair.Folder()))
}

// relay passes an update from the first of three devices to the second, and then from the
// second to the third.
func (b *bench) relay(ctx context.Context, r *run, fileSet *tool.FileSet, v report.Values, templates ...tool.StoreTemplate) error {
	a, devices, err := b.startDevices(ctx, r, 0, templates...)
	if err != nil {
		return err
	}
	for from, key := range []string{report.OnAir, report.OnAirNext} {
		if v[key], err = hop(ctx, a, from, fileSet, tool.Folder(devices[from+1], fileSet)); err != nil {
			return err
		}
		if err := sleep(ctx, drainTime); err != nil {
			return err
		}
	}
	if err := r.end(ctx); err != nil {
		return err
	}
	s, err := devices[1].Status(ctx)
	v[report.Bytes], v[report.Saved] = float64(s.Bytes.Received), float64(s.Bytes.Saved)
	return errors.Join(err, checkComplete(fileSet, tool.Folder(devices[1], fileSet), tool.Folder(devices[2], fileSet)))
}

// hop puts device from in range of the next device until the changed file in folder has been
// replaced. It returns the payload bytes that the two heard. The channel has no loss, so
// that is also what they sent.
func hop(ctx context.Context, a *air.Air, from int, fileSet *tool.FileSet, folder string) (float64, error) {
	heard := func() (float64, error) {
		one, err := a.Device(from).Heard()
		other, otherErr := a.Device(from + 1).Heard()
		return float64(one.Bytes + other.Bytes), errors.Join(err, otherErr)
	}
	replaced, err := watchFile(filepath.Join(folder, fileSet.Changed))
	before, heardErr := heard()
	if err := errors.Join(err, heardErr); err != nil {
		return 0, err
	}
	if err := a.InRange(air.Pair{from, from + 1}); err != nil {
		return 0, err
	}
	_, err = expect(ctx, time.Now(), patchLimit, "the update", replaced)
	after, heardErr := heard()
	return after - before, errors.Join(err, heardErr, a.NoneInRange())
}

// watchFile returns a function that reports whether another file has replaced the one at path.
func watchFile(path string) (replaced func() bool, _ error) {
	old, err := os.Stat(path)
	return func() bool {
		now, err := os.Stat(path)
		return err == nil && !os.SameFile(old, now)
	}, err
}
