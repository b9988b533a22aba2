package bench

import (
	"context"
	"errors"
	"time"

	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/bench/report"
	"broadside/internal/test/rig/bench/tool"
)

const smallFile = 20_000 // bytes

// limit returns the most bytes that a contact of that length can move.
func limit(c report.Contact, length time.Duration) float64 {
	return air.Limit(air.BestRate, c.MTU) * 1e6 / 8 * length.Seconds() * (1 - c.Loss)
}

// enoughFiles returns a number of files of this size that is more than any contact can transfer.
func (b *bench) enoughFiles(size int64) int {
	longest := report.Contacts[0]
	return int(1.1*limit(longest, b.Scale.of(longest.Length)))/int(size) + 2
}

func (b *bench) steady(ctx context.Context) ([]trial, error) {
	prepared, err := b.prepareWithNewFiles(ctx, "maps", b.enoughFiles(b.Scale.File), b.Scale.File, b.tools...)
	return b.contacts(report.Contacts, prepared), err
}

func (b *bench) small(ctx context.Context) ([]trial, error) {
	if !selected(b.Tools, report.Broadside) {
		return nil, nil
	}
	prepared, err := b.prepareWithNewFiles(ctx, "maps", b.enoughFiles(smallFile), smallFile, b.product)
	return b.contacts(report.SmallContacts, prepared), err
}

func (b *bench) contacts(contacts []report.Contact, prepared []preparedTool) (trials []trial) {
	for _, c := range contacts {
		for _, e := range prepared {
			trials = append(trials, b.repeat(c.String(), e.name, e.runs, func(ctx context.Context, r *run) (report.Values, error) {
				return b.contact(ctx, r, c, e)
			})...)
		}
	}
	return trials
}

func (b *bench) contact(ctx context.Context, r *run, c report.Contact, e preparedTool) (report.Values, error) {
	a, err := r.channel(2, c.MTU, c.Loss)
	if err != nil {
		return nil, err
	}
	pair, err := e.start(ctx, r.link(a, air.BestRate))
	if err != nil {
		return nil, err
	}
	var acks *ackCounter
	if e.name == report.Broadside {
		if acks, err = countAcks(r, a); err != nil {
			return nil, err
		}
	}
	if err := r.begin(ctx); err != nil {
		return nil, err
	}
	length, err := holdContact(ctx, a, b.Scale.of(c.Length))
	if err != nil {
		return nil, err
	}
	v := report.Values{report.Seconds: length.Seconds()}
	if acks != nil {
		if v[report.Acks], err = acks.fraction(); err != nil {
			return nil, err
		}
	}
	if err := finishAndCount(ctx, r, pair, e.fileSet, v); err != nil {
		return nil, err
	}
	v[report.OfLimit] = v[report.Bytes] / limit(c, length)
	v[report.FilesOfLimit] = v[report.Files] * float64(e.fileSet.Size) / limit(c, length)
	return v, nil
}

// holdContact puts all devices in range for a time, and returns how long the contact really lasted.
func holdContact(ctx context.Context, a *air.Air, length time.Duration) (time.Duration, error) {
	if err := a.AllInRange(); err != nil {
		return 0, err
	}
	start := time.Now()
	err := errors.Join(sleep(ctx, length), a.NoneInRange())
	return time.Since(start), err
}

// finishAndCount ends a run, and stores the received bytes and the number of complete files in v.
func finishAndCount(ctx context.Context, r *run, pair tool.Pair, fileSet *tool.FileSet, v report.Values) error {
	if err := r.end(ctx); err != nil {
		return err
	}
	bytes, err := pair.Finish(ctx)
	if err != nil {
		return err
	}
	files, err := fileSet.Complete(pair.Folder())
	v[report.Bytes], v[report.Files] = float64(bytes), float64(files)
	return err
}
