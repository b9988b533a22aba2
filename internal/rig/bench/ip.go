package bench

import (
	"context"
	"errors"
	"time"

	"broadside/internal/rig/air"
	"broadside/internal/rig/bench/report"
	"broadside/internal/rig/bench/tool"
	"broadside/internal/rig/road"
)

// An encounter prepares a channel, and returns what then makes the contact on it.
type encounter func(r *run, a *air.Air) (play func(context.Context) error, _ error)

// ip has its longest contacts first, so that those share their waves.
func (b *bench) ip(ctx context.Context) (trials []trial, _ error) {
	if !selected(b.Tools, report.Broadside) {
		return nil, nil
	}
	var longest time.Duration
	for _, site := range road.Sites {
		longest = max(longest, b.Scale.of(site.Duration))
	}
	cargo, err := tool.NewCargo(b.dir, "maps", int(limit(report.Contacts[0], longest))/int(b.Scale.File)+2, b.Scale.File)
	if err != nil {
		return nil, err
	}
	stocks, err := b.product.Stocks(ctx, cargo.Dir+"-stock", cargo)
	if err != nil {
		return nil, err
	}
	add := func(place string, loss float64, e encounter) {
		for _, t := range report.Transports {
			product := b.product
			product.OverTCP = t.TCP
			start := product.Starter(cargo, stocks)
			trials = append(trials, b.repeat(t.At(place), report.Broadside, peerRuns, func(ctx context.Context, r *run) (report.Values, error) {
				return carry(ctx, r, t.MTU, loss, entrant{cargo: cargo, start: start}, e)
			})...)
		}
	}
	for _, site := range road.Sites {
		site.Duration = b.Scale.of(site.Duration)
		add(site.Name, 0, passing(site))
	}
	for _, c := range report.Contacts[:3] {
		add(report.LossName(c.Loss), c.Loss, staying(b.Scale.of(c.Length)))
	}
	return trials, nil
}

func passing(site road.Site) encounter {
	return func(r *run, a *air.Air) (func(context.Context) error, error) {
		drive, err := a.LoadDrive(site.Drive(uint64(r.number) + 1))
		return func(ctx context.Context) error {
			_, err := drive.Play(ctx)
			return err
		}, err
	}
}

func staying(length time.Duration) encounter {
	return func(_ *run, a *air.Air) (func(context.Context) error, error) {
		return func(ctx context.Context) error {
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
	before, beforeErr := a.Device(1).Sent()
	err = play(ctx)
	after, afterErr := a.Device(1).Sent()
	v := report.Values{}
	if err := errors.Join(beforeErr, err, afterErr, harvest(ctx, r, pair, e.cargo, v)); err != nil {
		return nil, err
	}
	if v[report.Bytes] > 0 {
		v[report.Replies] = float64(after.Bytes-before.Bytes) / v[report.Bytes]
	}
	return v, nil
}
