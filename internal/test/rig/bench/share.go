package bench

import (
	"context"
	"fmt"
	"slices"

	"broadside/internal/test/rig/bench/report"
	"broadside/internal/test/rig/bench/tool"
	"broadside/internal/test/rig/testbed"
)

// A sharer has a provider's files, and wants only those of its partner. Devices 0
// and 1 are partners, and so are 2 and 3.
type sharer struct {
	cargo *tool.Cargo
	stock tool.Stock
}

func partner(i int) int { return i ^ 1 }

func (b *bench) share(ctx context.Context) (trials []trial, _ error) {
	if !selected(b.Tools, report.Broadside) {
		return nil, nil
	}
	sharers := make([]sharer, 4)
	for i := range sharers {
		cargo, err := tool.NewCargo(b.dir, fmt.Sprint("maps", i), b.enough(b.Scale.File), b.Scale.File)
		if err != nil {
			return nil, err
		}
		stocks, err := b.product.Stocks(ctx, cargo.Dir+"-stocks", cargo)
		if err != nil {
			return nil, err
		}
		stocks[0].Subscribe = append(stocks[0].Subscribe, fmt.Sprintf("maps%d/*", partner(i)))
		sharers[i] = sharer{cargo, stocks[0]}
	}
	for _, c := range report.SharedContacts {
		trials = append(trials, b.repeat(c.String(), report.Broadside, usualRuns, func(ctx context.Context, r *run) (report.Values, error) {
			return b.exchange(ctx, r, c.Contact, sharers[:2*c.Pairs])
		})...)
	}
	return trials, nil
}

func (b *bench) exchange(ctx context.Context, r *run, c report.Contact, sharers []sharer) (report.Values, error) {
	a, err := r.channel(len(sharers), c.MTU, c.Loss)
	if err != nil {
		return nil, err
	}
	var stocks []tool.Stock
	for _, s := range sharers {
		stocks = append(stocks, s.stock)
	}
	devices, err := b.product.Devices(ctx, r.dir, a, stocks...)
	if err != nil {
		return nil, err
	}
	if err := r.begin(ctx); err != nil {
		return nil, err
	}
	length, err := meet(ctx, a, b.Scale.of(c.Length))
	if err != nil {
		return nil, err
	}
	if err := r.end(ctx); err != nil {
		return nil, err
	}
	v, err := tally(ctx, devices, sharers)
	if err != nil {
		return nil, err
	}
	v[report.OfLimit] = v[report.Bytes] / limit(c, length)
	return v, nil
}

func tally(ctx context.Context, devices []*testbed.Device, sharers []sharer) (report.Values, error) {
	v, byDevice, byPair := report.Values{}, make([]float64, len(devices)), make([]float64, len(devices)/2)
	for i, d := range devices {
		bytes, err := tool.Finish(ctx, d)
		if err != nil {
			return nil, err
		}
		cargo := sharers[partner(i)].cargo
		files, err := cargo.Complete(tool.Folder(d, cargo))
		if err != nil {
			return nil, err
		}
		byDevice[i] = float64(bytes)
		byPair[i/2] += float64(bytes)
		v[report.Bytes] += float64(bytes)
		v[report.Files] += float64(files)
	}
	total := max(1, v[report.Bytes])
	v[report.LeastDevice], v[report.LeastPair] = slices.Min(byDevice)/total, slices.Min(byPair)/total
	return v, nil
}
