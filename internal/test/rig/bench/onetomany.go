package bench

import (
	"context"
	"fmt"

	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/bench/report"
	"broadside/internal/test/rig/bench/tool"
)

func (b *bench) oneToMany(ctx context.Context) (trials []trial, _ error) {
	fileSet, err := tool.NewFileSet(b.dir, "maps", 1, b.Scale.File)
	if err != nil {
		return nil, err
	}
	starts := map[string]tool.StartMulticast{}
	for _, t := range b.tools {
		if multicaster, ok := t.(tool.Multicaster); ok {
			if starts[t.Name()], err = multicaster.PrepareMulticast(ctx, fileSet.Dir+"-"+t.Name(), fileSet); err != nil {
				return nil, fmt.Errorf("%s: %w", t.Name(), err)
			}
		}
	}
	for _, group := range report.ReceiverGroups {
		for _, name := range report.Tools {
			if start := starts[name]; start != nil {
				trials = append(trials, b.repeat(group.String(), name, defaultRuns, func(ctx context.Context, r *run) (report.Values, error) {
					return sendToGroup(ctx, r, group, fileSet, start)
				})...)
			}
		}
	}
	return trials, nil
}

// sendToGroup measures one transfer to a group of receivers. If the group has a weak
// receiver, that is the last one, and the run does not wait for it.
func sendToGroup(ctx context.Context, r *run, group report.ReceiverGroup, fileSet *tool.FileSet, start tool.StartMulticast) (report.Values, error) {
	a, err := r.channel(1+group.Receivers, air.MaxMTU, report.OneToManyLoss)
	if err != nil {
		return nil, err
	}
	multicast, err := start(ctx, r.dir, a, group.Receivers)
	if err != nil {
		return nil, err
	}
	if group.Weak {
		further := 1 - (1-report.WeakLoss)/(1-report.OneToManyLoss)
		if err := a.SetWeak(map[int]float64{group.Receivers: further}); err != nil {
			return nil, err
		}
		multicast.Folders = multicast.Folders[:group.Receivers-1]
	}
	if err := r.begin(ctx); err != nil {
		return nil, err
	}
	return measureUntilComplete(ctx, r, a, fileSet, multicast, report.CompleteLimit)
}
