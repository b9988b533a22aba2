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
	// flowingBytes is how much the receiver must have heard for the transfer to count as
	// started. It is more than any tool needs to connect, and too little to affect the
	// result.
	flowingBytes  = 20_000
	unshapedLimit = 2 * time.Minute
)

func (b *bench) unshaped(ctx context.Context) (trials []trial, _ error) {
	add := func(name string, prepared []preparedTool) {
		for _, e := range prepared {
			trials = append(trials, b.repeat(name, e.name, defaultRuns, func(ctx context.Context, r *run) (report.Values, error) {
				return measureUnshaped(ctx, r, e)
			})...)
		}
	}
	prepared, err := b.prepareWithNewFiles(ctx, "huge", 1, b.Scale.Huge, b.tools...)
	add(report.Huge, prepared)
	if err == nil && selected(b.Tools, report.Broadside) {
		prepared, err = b.prepareWithNewFiles(ctx, "many", b.Scale.ManyFiles, manySize, b.product)
		add(report.ManyFiles, prepared)
	}
	return trials, err
}

// measureUnshaped times a whole file set, from when frames begin to flow until all files are in place.
func measureUnshaped(ctx context.Context, r *run, e preparedTool) (report.Values, error) {
	w, err := air.NewVethPair(air.MaxMTU)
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
	m := &usageMeter{pair: pair}
	m.read()
	before := m.last
	if err := connect(ctx, w); err != nil {
		return nil, err
	}
	missing := e.fileSet.Names
	seconds, err := await(ctx, time.Now(), unshapedLimit, m.during(func() bool {
		for len(missing) > 0 && e.fileSet.InPlace(pair.Folder(), missing[0]) {
			missing = missing[1:]
		}
		return len(missing) == 0
	}))
	m.read()
	if err := errors.Join(err, m.err); err != nil {
		return nil, err
	}
	files, err := e.fileSet.Complete(pair.Folder())
	if err == nil && files < len(e.fileSet.Names) {
		err = fmt.Errorf("only %d of %d files were in place after %v", files, len(e.fileSet.Names), unshapedLimit)
	}
	gigabytes := float64(e.fileSet.Bytes()) / 1e9
	return report.Values{
		report.Seconds: seconds, report.Files: float64(files), report.Gigabits: 8 * gigabytes / seconds,
		report.SenderCPU:   (m.last[0].CPU - before[0].CPU).Seconds() / gigabytes,
		report.ReceiverCPU: (m.last[1].CPU - before[1].CPU).Seconds() / gigabytes,
		report.Memory:      float64(max(m.peak[0], m.peak[1])),
	}, err
}

// connect joins the wire's ends, and returns when frames begin to flow.
func connect(ctx context.Context, w *air.VethPair) error {
	before, err := w.Device(1).Heard()
	if err = errors.Join(err, w.Connect()); err != nil {
		return err
	}
	_, waitErr := expect(ctx, time.Now(), unshapedLimit, "the first frames", func() bool {
		var now air.Count
		now, err = w.Device(1).Heard()
		return err != nil || now.Bytes-before.Bytes > flowingBytes
	})
	return errors.Join(err, waitErr)
}
