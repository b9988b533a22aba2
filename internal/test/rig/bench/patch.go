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

func (b *bench) versions(ctx context.Context, name string) (*tool.Cargo, error) {
	if name == report.Tiles {
		return tool.NewTiles(ctx, b.dir, "tiles", b.Scale.Huge/10)
	}
	return tool.NewRealVersions(b.dir, b.Data, name)
}

func (b *bench) patchPair(ctx context.Context, name string) (trials []trial, _ error) {
	cargo, err := b.versions(ctx, name)
	if err != nil {
		return nil, err
	}
	if selected(b.Tools, report.Rsync) {
		entrants, err := b.enter(ctx, cargo, tool.RsyncDelta{})
		if err != nil {
			return nil, err
		}
		trials = b.repeat(name, report.Rsync, usualRuns, func(ctx context.Context, r *run) (report.Values, error) {
			return delta(ctx, r, entrants[0])
		})
	}
	if !selected(b.Tools, report.Broadside) {
		return trials, nil
	}
	zstd, err := tool.ZstdPatch(ctx, cargo)
	if err != nil {
		return nil, err
	}
	older, newer, err := b.product.Versions(ctx, cargo)
	return append(trials, b.repeat(name, report.Broadside, usualRuns, func(ctx context.Context, r *run) (report.Values, error) {
		v := report.Values{report.Size: float64(cargo.Size), report.Zstd: float64(zstd)}
		return v, b.relay(ctx, r, cargo, v, newer, older, older)
	})...), err
}

func delta(ctx context.Context, r *run, e entrant) (report.Values, error) {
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
	bytes, err := hop(ctx, a, 0, e.cargo, pair.Folder())
	return report.Values{report.Size: float64(e.cargo.Size), report.OnAir: bytes}, errors.Join(err, r.end(ctx), whole(e.cargo, pair.Folder()))
}

// relay hands an update from the first of three devices to the second, and from
// that to the third.
func (b *bench) relay(ctx context.Context, r *run, cargo *tool.Cargo, v report.Values, stocks ...tool.Stock) error {
	a, devices, err := b.convene(ctx, r, 0, stocks...)
	if err != nil {
		return err
	}
	for from, key := range []string{report.OnAir, report.OnAirNext} {
		if v[key], err = hop(ctx, a, from, cargo, tool.Folder(devices[from+1], cargo)); err != nil {
			return err
		}
		if err := sleep(ctx, settle); err != nil {
			return err
		}
	}
	if err := r.end(ctx); err != nil {
		return err
	}
	s, err := devices[1].Status(ctx)
	v[report.Bytes], v[report.Saved] = float64(s.Bytes.Received), float64(s.Bytes.Saved)
	return errors.Join(err, whole(cargo, tool.Folder(devices[1], cargo), tool.Folder(devices[2], cargo)))
}

// hop lets a device meet the next one until the changed file in folder has been
// replaced. It returns the payload that the two heard, which without loss is all
// that they sent meanwhile.
func hop(ctx context.Context, a *air.Air, from int, cargo *tool.Cargo, folder string) (float64, error) {
	heard := func() (float64, error) {
		one, err := a.Device(from).Heard()
		other, otherErr := a.Device(from + 1).Heard()
		return float64(one.Bytes + other.Bytes), errors.Join(err, otherErr)
	}
	replaced, err := watchFile(filepath.Join(folder, cargo.Changed))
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

// watchFile returns a test of whether another file has taken this one's place.
func watchFile(path string) (replaced func() bool, _ error) {
	old, err := os.Stat(path)
	return func() bool {
		now, err := os.Stat(path)
		return err == nil && !os.SameFile(old, now)
	}, err
}
