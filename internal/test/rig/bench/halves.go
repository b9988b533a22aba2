package bench

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"broadside/internal/test/rig/bench/report"
	"broadside/internal/test/rig/bench/tool"
)

func (b *bench) halves(ctx context.Context) ([]trial, error) {
	if !selected(b.Tools, report.Broadside) {
		return nil, nil
	}
	cargo, provider, err := b.offer(ctx, "maps", 1, max(b.Scale.File, tool.LeastHalved))
	if err != nil {
		return nil, err
	}
	holder, err := b.product.Import(ctx, cargo.Dir+"-whole", tool.Blank(), provider)
	var halves [2]tool.Stock
	for i := range halves {
		var halfErr error
		halves[i], halfErr = b.product.Half(ctx, fmt.Sprint(cargo.Dir, "-half", i), *provider, cargo, i)
		err = errors.Join(err, halfErr)
	}
	trials := func(name string, receivers int, stocks ...tool.Stock) []trial {
		return b.repeat(name, report.Broadside, usualRuns, func(ctx context.Context, r *run) (report.Values, error) {
			return b.complete(ctx, r, cargo, receivers, stocks)
		})
	}
	return slices.Concat(trials(report.TwoHalves, 2, halves[:]...), trials(report.Holders, 1, tool.Blank(), holder, holder, holder)), err
}

// complete measures one contact in which the first devices lack some of the file.
func (b *bench) complete(ctx context.Context, r *run, cargo *tool.Cargo, receivers int, stocks []tool.Stock) (report.Values, error) {
	a, devices, err := b.convene(ctx, r, 0, stocks...)
	if err != nil {
		return nil, err
	}
	var to tool.Cast
	var lacking, duplicate float64
	for _, d := range devices[:receivers] {
		files, err := d.Files(ctx)
		if err != nil {
			return nil, err
		}
		lacking += float64(cargo.Size)
		for _, f := range files.Files {
			lacking -= f.Progress * float64(cargo.Size)
		}
		to.Folders = append(to.Folders, tool.Folder(d, cargo))
	}
	v, err := fill(ctx, r, a, cargo, to, report.FillLimit)
	if err != nil {
		return nil, err
	}
	for _, d := range devices[:receivers] {
		s, err := d.Status(ctx)
		if err != nil {
			return nil, err
		}
		duplicate += float64(s.Bytes.Duplicate)
	}
	v[report.Lacking], v[report.Duplicates] = lacking/float64(cargo.Size), duplicate/float64(cargo.Size)
	v[report.OfLacking] = report.Never
	if v[report.Seconds] != report.Never {
		v[report.OfLacking] = v[report.OfSize] / v[report.Lacking]
	}
	return v, nil
}
