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
	fileSet, provider, err := b.publishNewFiles(ctx, "maps", 1, max(b.Scale.File, tool.MinSizeForHalf))
	if err != nil {
		return nil, err
	}
	holder, err := b.product.Import(ctx, fileSet.Dir+"-whole", tool.Blank(), provider)
	var halves [2]tool.StoreTemplate
	for i := range halves {
		var halfErr error
		halves[i], halfErr = b.product.ImportHalf(ctx, fmt.Sprint(fileSet.Dir, "-half", i), *provider, fileSet, i)
		err = errors.Join(err, halfErr)
	}
	trials := func(name string, receivers int, templates ...tool.StoreTemplate) []trial {
		return b.repeat(name, report.Broadside, defaultRuns, func(ctx context.Context, r *run) (report.Values, error) {
			return b.measureCompletion(ctx, r, fileSet, receivers, templates)
		})
	}
	return slices.Concat(trials(report.TwoHalves, 2, halves[:]...), trials(report.Holders, 1, tool.Blank(), holder, holder, holder)), err
}

// measureCompletion measures one contact. The first devices are the receivers, which lack
// some or all of the file.
func (b *bench) measureCompletion(ctx context.Context, r *run, fileSet *tool.FileSet, receivers int, templates []tool.StoreTemplate) (report.Values, error) {
	a, devices, err := b.startDevices(ctx, r, 0, templates...)
	if err != nil {
		return nil, err
	}
	var to tool.Multicast
	var lacking, duplicate float64
	for _, d := range devices[:receivers] {
		files, err := d.Files(ctx)
		if err != nil {
			return nil, err
		}
		lacking += float64(fileSet.Size)
		for _, f := range files.Files {
			lacking -= f.Progress * float64(fileSet.Size)
		}
		to.Folders = append(to.Folders, tool.Folder(d, fileSet))
	}
	v, err := measureUntilComplete(ctx, r, a, fileSet, to, report.CompleteLimit)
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
	v[report.Lacking], v[report.Duplicates] = lacking/float64(fileSet.Size), duplicate/float64(fileSet.Size)
	v[report.OfLacking] = report.Never
	if v[report.Seconds] != report.Never {
		v[report.OfLacking] = v[report.OfSize] / v[report.Lacking]
	}
	return v, nil
}
