package bench

import (
	"context"
	"errors"
	"fmt"
	"time"

	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/bench/report"
)

const (
	// flowing is more bytes than any tool needs to connect, and too few to matter.
	flowing       = 20_000
	unshapedLimit = 2 * time.Minute
)

func (b *bench) unshaped(ctx context.Context) (trials []trial, _ error) {
	add := func(name string, entrants []entrant) {
		for _, e := range entrants {
			trials = append(trials, b.repeat(name, e.name, usualRuns, func(ctx context.Context, r *run) (report.Values, error) {
				return flatOut(ctx, r, e)
			})...)
		}
	}
	entrants, err := b.load(ctx, "huge", 1, b.Scale.Huge, b.tools...)
	add(report.Huge, entrants)
	if err == nil && selected(b.Tools, report.Broadside) {
		entrants, err = b.load(ctx, "many", b.Scale.ManyFiles, manySize, b.product)
		add(report.ManyFiles, entrants)
	}
	return trials, err
}

// flatOut times a whole cargo, from when frames begin to flow until it is in place.
func flatOut(ctx context.Context, r *run, e entrant) (report.Values, error) {
	w, err := air.NewWire(air.MaxMTU)
	if err != nil {
		return nil, err
	}
	r.rigs = append(r.rigs, w)
	link := r.link(w, air.Unshaped)
	link.Eager = true
	pair, err := e.start(ctx, link)
	if err != nil {
		return nil, err
	}
	if err := r.begin(ctx); err != nil {
		return nil, err
	}
	m := &meter{pair: pair}
	m.read()
	before := m.last
	if err := connect(ctx, w); err != nil {
		return nil, err
	}
	missing := e.cargo.Names
	seconds, err := await(ctx, time.Now(), unshapedLimit, m.during(func() bool {
		for len(missing) > 0 && e.cargo.InPlace(pair.Folder(), missing[0]) {
			missing = missing[1:]
		}
		return len(missing) == 0
	}))
	m.read()
	if err := errors.Join(err, m.err); err != nil {
		return nil, err
	}
	files, err := e.cargo.Complete(pair.Folder())
	if err == nil && files < len(e.cargo.Names) {
		err = fmt.Errorf("only %d of %d files were in place after %v", files, len(e.cargo.Names), unshapedLimit)
	}
	gigabytes := float64(e.cargo.Bytes()) / 1e9
	return report.Values{
		report.Seconds: seconds, report.Files: float64(files), report.Gigabits: 8 * gigabytes / seconds,
		report.SenderCPU:   (m.last[0].CPU - before[0].CPU).Seconds() / gigabytes,
		report.ReceiverCPU: (m.last[1].CPU - before[1].CPU).Seconds() / gigabytes,
		report.Memory:      float64(max(m.peak[0], m.peak[1])),
	}, err
}

// connect joins the wire's ends, and returns when frames begin to flow.
func connect(ctx context.Context, w *air.Wire) error {
	before, err := w.Device(1).Heard()
	if err = errors.Join(err, w.Connect()); err != nil {
		return err
	}
	_, waitErr := expect(ctx, time.Now(), unshapedLimit, "the first frames", func() bool {
		var now air.Count
		now, err = w.Device(1).Heard()
		return err != nil || now.Bytes-before.Bytes > flowing
	})
	return errors.Join(err, waitErr)
}
