// Command cmd runs the benchmark; `make bench` calls it from the module's root.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"

	"broadside/internal/test/rig/bench"
	"broadside/internal/test/rig/bench/report"
)

const fullPage = "docs/reference/performance.md"

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context) error {
	o := bench.Options{Scale: bench.Full, Progress: os.Stderr}
	var saved []string
	listFlag(&o.Scenarios, "scenarios", "run only these: "+strings.Join(bench.Scenarios(), ","))
	listFlag(&o.Tools, "tools", "run only these: "+strings.Join(report.Tools, ","))
	flag.Func("case", "run only the cases whose names contain this `text`; may be repeated", func(part string) error {
		o.Cases = append(o.Cases, part)
		return nil
	})
	flag.IntVar(&o.Runs, "runs", 0, "runs of each case and tool (default 3 to 15, by case)")
	flag.IntVar(&o.Parallel, "parallel", 6, "channels at once, where a busy core does not change the result")
	flag.StringVar((*string)(&o.Program), "program", "", "measure this broadside `binary` instead of building one")
	flag.StringVar(&o.Dir, "dir", "", "`folder` for up to 10 GB of scratch files (default the system's)")
	flag.StringVar(&o.Data, "data", "../shared/data", "`folder` with NAME.v1.EXT and NAME.v2.EXT of the real files that patch uses")
	out := flag.String("json", "", "`file` for the raw results (default bin/bench/TIME.json)")
	listFlag(&saved, "render", "measure nothing, and print these JSON files; a later one's cases replace an earlier one's")
	page := flag.String("page", "", "write the tables and chart to this `page` (default "+fullPage+" after a full run, else none)")
	flag.Parse()
	if flag.NArg() > 0 {
		return fmt.Errorf("unexpected argument %q; see -help", flag.Arg(0))
	}

	results, err := loadOrMeasure(ctx, o, saved, *out)
	if results != nil && len(results.Runs) > 0 {
		fmt.Print(results.Markdown())
	}
	if full := len(saved)+len(o.Scenarios)+len(o.Tools)+len(o.Cases)+o.Runs == 0; full && *page == "" {
		*page = fullPage
	}
	if err != nil || *page == "" {
		return err
	}
	return results.WritePage(*page)
}

func listFlag(into *[]string, name, usage string) {
	flag.Func(name, "comma-separated `list`; "+usage, func(value string) error {
		*into = append(*into, strings.Split(value, ",")...)
		return nil
	})
}

func loadOrMeasure(ctx context.Context, o bench.Options, saved []string, out string) (*report.Results, error) {
	if len(saved) > 0 {
		return report.Load(saved...)
	}
	results, err := bench.Run(ctx, o)
	if len(results.Runs) == 0 {
		return nil, err
	}
	if out == "" {
		out = filepath.Join("bin", "bench", results.Date.Format("20060102-150405")+".json")
	}
	fmt.Fprintln(os.Stderr, "The raw results go to", out)
	return results, errors.Join(err, results.Save(out))
}
