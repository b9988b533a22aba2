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

// A contactSetup prepares a channel, and returns the function that then plays the contact on it.
type contactSetup func(r *run, a *air.Air) (play func(context.Context, report.Values) error, _ error)

// driveBy sets up a pass at a site. The run's number is the seed of the pass.
func driveBy(site driveby.Site) contactSetup {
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

// fixedContact sets up a contact of a fixed length on an unchanging channel.
func fixedContact(length time.Duration) contactSetup {
	return func(_ *run, a *air.Air) (func(context.Context, report.Values) error, error) {
		return func(ctx context.Context, _ report.Values) error {
			_, err := holdContact(ctx, a, length)
			return err
		}, nil
	}
}

// measureContact measures how much content one contact transfers, and how much the receiver
// sends during it.
func measureContact(ctx context.Context, r *run, mtu int, loss float64, e preparedTool, prepare contactSetup) (report.Values, error) {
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
	if err := errors.Join(beforeErr, err, afterErr, finishAndCount(ctx, r, pair, e.fileSet, v)); err != nil {
		return nil, err
	}
	if v[report.Bytes] > 0 {
		v[report.Replies] = float64(after.Bytes-before.Bytes) / v[report.Bytes]
	}
	return v, nil
}
