// Package bench measures the built broadside program and competing tools side by side, on
// emulated channels. docs/reference/performance.md describes the method. It needs root on
// Linux, and the product may not import it.
package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"broadside/internal/test/rig/bench/report"
	"broadside/internal/test/rig/bench/tool"
	"broadside/internal/test/rig/testbed"
)

// Options select what to measure. An empty list selects everything.
type Options struct {
	Scenarios []string
	Tools     []string
	Cases     []string // a case is selected if its name contains any of these
	Runs      int      // runs of each case and tool; 0 selects the default of each
	Parallel  int      // how many channels run at once, in the scenarios that allow it
	Scale     Scale
	Program   testbed.Program // built from the module if empty
	Dir       string          // where to make the scratch folder; the system's temporary folder if empty
	Data      string          // the folder with two versions of some real files; it may be missing
	Progress  io.Writer
}

// A Scale sets the sizes and times that the benchmark uses.
type Scale struct {
	Time      float64 // contacts and waits last this fraction of their stated length
	File      int64   // bytes in an ordinary file
	Huge      int64   // bytes in the largest file
	ManyFiles int
	DriveBy   int // number of files that the sender has in a drive-by
	Crowd     int // number of devices in a crowd
}

// Full is the scale that the report describes.
var Full = Scale{Time: 1, File: 10e6, Huge: 1e9, ManyFiles: 10_000, DriveBy: 50, Crowd: 20}

func (s Scale) of(d time.Duration) time.Duration { return time.Duration(float64(d) * s.Time) }

// A scenario is one entry of the table below. Several entries in a row may have the same
// name, so that the cases of one scenario can differ in maxParallel.
type scenario struct {
	name string
	// maxParallel limits how many runs go at once, where a busy core would change the
	// result. 0 means no limit.
	maxParallel int
	plan        func(*bench, context.Context) ([]trial, error)
}

var scenarios = []scenario{
	{report.Steady, 0, (*bench).steady},
	{report.First, 1, (*bench).first},
	{report.Drive, 0, (*bench).drive},
	{report.Small, 2, (*bench).small},
	{report.Many, 1, (*bench).many},
	{report.Unshaped, 1, (*bench).unshaped},
	{report.Contention, 3, (*bench).contention},
	{report.Patch, 0, (*bench).patch},
	{report.Patch, 1, (*bench).patchHuge},
	{report.Halves, 0, (*bench).halves},
	{report.OneToMany, 0, (*bench).oneToMany},
	{report.Urgent, 1, (*bench).urgent},
	{report.Crowd, 1, (*bench).crowdAlike},
	{report.Crowd, 0, (*bench).crowdDiffering},
	{report.IP, 0, (*bench).ip},
	{report.ERRA, 0, (*bench).erraOneChannel},
	{report.ERRA, 1, (*bench).erraOwnLinks},
}

// Scenarios lists the names for Options.Scenarios.
func Scenarios() (names []string) {
	for _, s := range scenarios {
		names = append(names, s.name)
	}
	return slices.Compact(names)
}

type bench struct {
	Options
	dir     string // the scratch folder of the current scenario
	product tool.Broadside
	tools   []tool.Tool // the selected tools
	results *report.Results
}

// Run measures what the options select. A run that fails does not stop the others, and the
// results hold all runs that succeeded even when there is an error.
func Run(ctx context.Context, o Options) (_ *report.Results, err error) {
	b := &bench{Options: o, results: report.New(o.Parallel)}
	if err := o.check(); err != nil {
		return b.results, err
	}
	root, err := os.MkdirTemp(o.Dir, "bench")
	if err != nil {
		return b.results, err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(root)) }()
	if err := b.findTools(ctx, root); err != nil {
		return b.results, err
	}
	for _, s := range scenarios {
		if selected(o.Scenarios, s.name) && ctx.Err() == nil {
			b.dir = filepath.Join(root, s.name)
			err = errors.Join(err, b.runScenario(ctx, s), os.RemoveAll(b.dir))
		}
	}
	if err == nil && len(b.results.Runs) == 0 {
		err = errors.New("no case fits the chosen scenarios, tools and cases")
	}
	return b.results, errors.Join(err, ctx.Err())
}

func (o Options) check() error {
	if o.Parallel < 1 || o.Runs < 0 {
		return fmt.Errorf("%d runs, %d at once: runs may not be negative, and at least 1 goes at once", o.Runs, o.Parallel)
	}
	return errors.Join(checkNames("scenario", o.Scenarios, Scenarios()), checkNames("tool", o.Tools, report.Tools))
}

func checkNames(what string, names, all []string) error {
	for _, name := range names {
		if !selected(all, name) {
			return fmt.Errorf("there is no %s %q; choose from %s", what, name, strings.Join(all, ", "))
		}
	}
	return nil
}

func selected(chosen []string, name string) bool {
	return len(chosen) == 0 || slices.ContainsFunc(chosen, func(c string) bool { return strings.EqualFold(c, name) })
}

// wants reports whether a case is selected.
func (o Options) wants(name string) bool {
	return len(o.Cases) == 0 || slices.ContainsFunc(o.Cases, func(part string) bool { return strings.Contains(name, part) })
}

// findTools builds the program if none was given, and finds the selected tools and their versions.
func (b *bench) findTools(ctx context.Context, dir string) (err error) {
	b.product.Program = b.Program
	if b.Program == "" {
		if b.product.Program, err = testbed.Build(ctx, dir); err != nil {
			return err
		}
	}
	for _, t := range append([]tool.Tool{&b.product}, tool.Competitors()...) {
		if !selected(b.Tools, t.Name()) {
			continue
		}
		if b.results.Versions[t.Name()], err = t.Version(ctx); err != nil {
			return fmt.Errorf("%s: %w\nRun tools/install-test-packages, or leave that tool out", t.Name(), err)
		}
		b.tools = append(b.tools, t)
	}
	return nil
}

func (b *bench) runScenario(ctx context.Context, s scenario) (err error) {
	began := time.Now()
	if b.product.CA, err = b.product.Program.NewCA(ctx, filepath.Join(b.dir, "ca")); err != nil {
		return err
	}
	trials, err := s.plan(b, ctx)
	if err != nil {
		return fmt.Errorf("prepare %s: %w", s.name, err)
	}
	trials = slices.DeleteFunc(trials, func(t trial) bool { return !b.wants(t.name) })
	if len(trials) == 0 {
		return nil
	}
	width := min(b.Parallel, cmp.Or(s.maxParallel, b.Parallel))
	for batch := range slices.Chunk(trials, width) {
		if ctx.Err() == nil {
			err = errors.Join(err, b.runBatch(ctx, s.name, batch))
		}
	}
	fmt.Fprintf(b.Progress, "%s took %v\n", s.name, time.Since(began).Round(time.Second))
	return err
}
