package bench

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"

	"broadside/internal/test/rig/bench/report"
	"broadside/internal/test/rig/bench/tool"
)

// These are the numbers of runs of a case, unless Options.Runs is set.
const (
	defaultRuns = 3
	productRuns = 5 // for Broadside itself, in some scenarios
)

// A trial is one run of one tool in one case.
type trial struct {
	name, tool string
	number     int
	measure    measure
}

type measure func(context.Context, *run) (report.Values, error)

// repeat makes the trials of one case and tool.
func (b *bench) repeat(name, tool string, usual int, m measure) (trials []trial) {
	for i := range cmp.Or(b.Runs, usual) {
		trials = append(trials, trial{name, tool, i, m})
	}
	return trials
}

// A preparedTool is a tool that is ready to send one file set.
type preparedTool struct {
	name    string
	runs    int
	fileSet *tool.FileSet
	start   tool.Start
}

func (b *bench) prepareTools(ctx context.Context, fileSet *tool.FileSet, tools ...tool.Tool) (prepared []preparedTool, _ error) {
	for _, t := range tools {
		dir := filepath.Join(b.dir, fileSet.Name+"-"+t.Name())
		if err := os.Mkdir(dir, 0o755); err != nil {
			return nil, err
		}
		start, err := t.Prepare(ctx, dir, fileSet)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", t.Name(), err)
		}
		e := preparedTool{t.Name(), defaultRuns, fileSet, start}
		if e.name == report.Broadside {
			e.runs = productRuns
		}
		prepared = append(prepared, e)
	}
	return prepared, nil
}

// prepareWithNewFiles makes a file set and prepares the tools for it.
func (b *bench) prepareWithNewFiles(ctx context.Context, name string, files int, size int64, tools ...tool.Tool) ([]preparedTool, error) {
	fileSet, err := tool.NewFileSet(b.dir, name, files, size)
	if err != nil {
		return nil, err
	}
	return b.prepareTools(ctx, fileSet, tools...)
}
