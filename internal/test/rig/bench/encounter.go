package bench

import (
	"context"
	"errors"
	"time"

	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/bench/report"
	"broadside/internal/test/rig/bench/tool"
	"broadside/internal/test/rig/driveby"
)

// An encounter prepares a channel, and returns what then makes the contact on it.
type encounter func(r *run, a *air.Air) (play func(context.Context, report.Values) error, _ error)

// passing is a drive-by. A run's number is its seed.
func passing(site driveby.Site) encounter {
	return func(r *run, a *air.Air) (func(context.Context, report.Values) error, error) {
		steps := site.Drive(uint64(r.number) + 1)
		drive, err := a.LoadDrive(steps)
		return func(ctx context.Context, v report.Values) error {
			late, err := drive.Play(ctx)
			v[report.Late] = late.Seconds()
			for _, s := range steps {
				v[report.Modelled] += air.Limit(s.Rate, air.MaxMTU) * 1e6 / 8 * driveby.StepTime.Seconds() * (1 - s.LossOf(air.MaxMTU))
			}
			return err
		}, err
	}
}

func staying(length time.Duration) encounter {
	return func(_ *run, a *air.Air) (func(context.Context, report.Values) error, error) {
		return func(ctx context.Context, _ report.Values) error {
			_, err := meet(ctx, a, length)
			return err
		}, nil
	}
}

// carry measures what one contact moves, and all that the receiver sends during it.
func carry(ctx context.Context, r *run, mtu int, loss float64, e entrant, prepare encounter) (report.Values, error) {
	a, err := r.channel(2, mtu, loss)
	if err != nil {
		return nil, err
	}
	play, err := prepare(r, a)
	if err != nil {
		return nil, err
	}
	pair, err := e.start(ctx, r.link(a, tool.Varying))
	if err != nil {
		return nil, err
	}
	if err := r.begin(ctx); err != nil {
		return nil, err
	}
	v := report.Values{}
	before, beforeErr := a.Device(1).Sent()
	err = play(ctx, v)
	after, afterErr := a.Device(1).Sent()
	if err := errors.Join(beforeErr, err, afterErr, harvest(ctx, r, pair, e.cargo, v)); err != nil {
		return nil, err
	}
	if v[report.Bytes] > 0 {
		v[report.Replies] = float64(after.Bytes-before.Bytes) / v[report.Bytes]
	}
	return v, nil
}
