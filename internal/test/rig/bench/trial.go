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

// The runs of a case, unless Options.Runs is set.
const (
	usualRuns   = 3
	productRuns = 5 // of Broadside, in some scenarios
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

// An entrant is a tool that is prepared for a cargo.
type entrant struct {
	name  string
	runs  int
	cargo *tool.Cargo
	start tool.Start
}

func (b *bench) enter(ctx context.Context, cargo *tool.Cargo, tools ...tool.Tool) (entrants []entrant, _ error) {
	for _, t := range tools {
		dir := filepath.Join(b.dir, cargo.Name+"-"+t.Name())
		if err := os.Mkdir(dir, 0o755); err != nil {
			return nil, err
		}
		start, err := t.Prepare(ctx, dir, cargo)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", t.Name(), err)
		}
		e := entrant{t.Name(), usualRuns, cargo, start}
		if e.name == report.Broadside {
			e.runs = productRuns
		}
		entrants = append(entrants, e)
	}
	return entrants, nil
}

// load makes a cargo and prepares the tools for it.
func (b *bench) load(ctx context.Context, name string, files int, size int64, tools ...tool.Tool) ([]entrant, error) {
	cargo, err := tool.NewCargo(b.dir, name, files, size)
	if err != nil {
		return nil, err
	}
	return b.enter(ctx, cargo, tools...)
}
