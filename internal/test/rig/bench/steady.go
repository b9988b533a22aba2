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

// enough returns a number of files that no contact can exhaust.
func (b *bench) enough(size int64) int {
	longest := report.Contacts[0]
	return int(1.1*limit(longest, b.Scale.of(longest.Length)))/int(size) + 2
}

func (b *bench) steady(ctx context.Context) ([]trial, error) {
	entrants, err := b.load(ctx, "maps", b.enough(b.Scale.File), b.Scale.File, b.tools...)
	return b.contacts(report.Contacts, entrants), err
}

func (b *bench) small(ctx context.Context) ([]trial, error) {
	if !selected(b.Tools, report.Broadside) {
		return nil, nil
	}
	entrants, err := b.load(ctx, "maps", b.enough(smallFile), smallFile, b.product)
	return b.contacts(report.SmallContacts, entrants), err
}

func (b *bench) contacts(contacts []report.Contact, entrants []entrant) (trials []trial) {
	for _, c := range contacts {
		for _, e := range entrants {
			trials = append(trials, b.repeat(c.String(), e.name, e.runs, func(ctx context.Context, r *run) (report.Values, error) {
				return b.contact(ctx, r, c, e)
			})...)
		}
	}
	return trials
}

func (b *bench) contact(ctx context.Context, r *run, c report.Contact, e entrant) (report.Values, error) {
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
	length, err := meet(ctx, a, b.Scale.of(c.Length))
	if err != nil {
		return nil, err
	}
	v := report.Values{report.Seconds: length.Seconds()}
	if acks != nil {
		if v[report.Acks], err = acks.share(); err != nil {
			return nil, err
		}
	}
	if err := harvest(ctx, r, pair, e.cargo, v); err != nil {
		return nil, err
	}
	v[report.OfLimit] = v[report.Bytes] / limit(c, length)
	v[report.FilesOfLimit] = v[report.Files] * float64(e.cargo.Size) / limit(c, length)
	return v, nil
}

// meet makes a contact, and returns how long it really lasted.
func meet(ctx context.Context, a *air.Air, length time.Duration) (time.Duration, error) {
	if err := a.AllInRange(); err != nil {
		return 0, err
	}
	start := time.Now()
	err := errors.Join(sleep(ctx, length), a.NoneInRange())
	return time.Since(start), err
}

// harvest ends a run, and adds the bytes and complete files to v.
func harvest(ctx context.Context, r *run, pair tool.Pair, cargo *tool.Cargo, v report.Values) error {
	if err := r.end(ctx); err != nil {
		return err
	}
	bytes, err := pair.Finish(ctx)
	if err != nil {
		return err
	}
	files, err := cargo.Complete(pair.Folder())
	v[report.Bytes], v[report.Files] = float64(bytes), float64(files)
	return err
}
