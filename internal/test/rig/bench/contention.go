package bench

import (
	"context"
	"fmt"
	"slices"

	"broadside/internal/test/rig/bench/report"
	"broadside/internal/test/rig/bench/tool"
	"broadside/internal/test/rig/testbed"
)

// A contender is a device that has one provider's files, and wants only the files of its
// partner. Devices 0 and 1 are partners, and so are 2 and 3.
type contender struct {
	fileSet  *tool.FileSet
	template tool.StoreTemplate
}

func partner(i int) int { return i ^ 1 }

func (b *bench) contention(ctx context.Context) (trials []trial, _ error) {
	if !selected(b.Tools, report.Broadside) {
		return nil, nil
	}
	contenders := make([]contender, 4)
	for i := range contenders {
		fileSet, err := tool.NewFileSet(b.dir, fmt.Sprint("maps", i), b.enoughFiles(b.Scale.File), b.Scale.File)
		if err != nil {
			return nil, err
		}
		templates, err := b.product.Templates(ctx, fileSet.Dir+"-templates", fileSet)
		if err != nil {
			return nil, err
		}
		templates[0].Subscribe = append(templates[0].Subscribe, fmt.Sprintf("maps%d/*", partner(i)))
		contenders[i] = contender{fileSet, templates[0]}
	}
	for _, c := range report.ContentionCases {
		trials = append(trials, b.repeat(c.String(), report.Broadside, defaultRuns, func(ctx context.Context, r *run) (report.Values, error) {
			return b.exchange(ctx, r, c.Contact, contenders[:2*c.Pairs])
		})...)
	}
	return trials, nil
}

func (b *bench) exchange(ctx context.Context, r *run, c report.Contact, contenders []contender) (report.Values, error) {
	a, err := r.channel(len(contenders), c.MTU, c.Loss)
	if err != nil {
		return nil, err
	}
	var templates []tool.StoreTemplate
	for _, s := range contenders {
		templates = append(templates, s.template)
	}
	devices, err := b.product.Devices(ctx, r.dir, a, templates...)
	if err != nil {
		return nil, err
	}
	if err := r.begin(ctx); err != nil {
		return nil, err
	}
	length, err := holdContact(ctx, a, b.Scale.of(c.Length))
	if err != nil {
		return nil, err
	}
	if err := r.end(ctx); err != nil {
		return nil, err
	}
	v, err := countReceived(ctx, devices, contenders)
	if err != nil {
		return nil, err
	}
	v[report.OfLimit] = v[report.Bytes] / limit(c, length)
	return v, nil
}

func countReceived(ctx context.Context, devices []*testbed.Device, contenders []contender) (report.Values, error) {
	v := report.Values{}
	byDevice, byPair := make([]float64, len(devices)), make([]float64, len(devices)/2)
	for i, d := range devices {
		bytes, err := tool.Finish(ctx, d)
		if err != nil {
			return nil, err
		}
		fileSet := contenders[partner(i)].fileSet
		files, err := fileSet.Complete(tool.Folder(d, fileSet))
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
