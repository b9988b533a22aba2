package simcli

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"broadside/internal/base/durable"
	"broadside/internal/cli/command"
	"broadside/internal/cli/screen"
	"broadside/internal/planner/report"
	"broadside/internal/planner/spread"
)

// sweepSteps is how many shares a report shows when one is given: that, and its halves.
const sweepSteps = 6

// An output is a flag that names a file, or "-" for standard output.
type output struct {
	flag, path string
	write      func(*report.Report, io.Writer) error
	start      string // of all that write gives
}

// mayReplace is false for a file with other content. `run --csv fleet.csv` is an easy slip.
func (o output) mayReplace(info os.FileInfo) bool {
	if o.path == "-" || info == nil || !info.Mode().IsRegular() || info.Size() == 0 {
		return true
	}
	f, err := os.Open(o.path)
	if err != nil {
		return false
	}
	defer f.Close()
	start, _ := io.ReadAll(io.LimitReader(f, int64(len(o.start)))) // less will not match
	return string(start) == o.start
}

func runCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "run [TRACE...]", Short: "Spread an update, and show how many vehicles have it when",
		Long:    "Spread an update under the paper's model and under Broadside's.\n\n" + aboutTraces,
		Example: "  broadside-sim run --report out.html\n  broadside-sim run --equipped 25,50,100 --seeds 2,5 --size 300kB fleet.csv",
	}
	equipped := cmd.Flags().StringSlice("equipped", []string{"100"}, "the `percentages` of vehicles that have a device")
	seeds := cmd.Flags().IntSlice("seeds", []int{4}, "the `numbers` of vehicles that start with the update")
	outputs := []output{
		{flag: "report", write: (*report.Report).HTML, start: "<!doctype html>"},
		{flag: "csv", write: (*report.Report).CSV, start: "model,equipped_percent,"},
		{flag: "json", write: (*report.Report).JSON, start: "{\n \"input\":"},
	}
	for i, what := range []string{"charts and a map, as one HTML page", "a row for each scenario", "all the figures"} {
		cmd.Flags().StringVar(&outputs[i].path, outputs[i].flag, "", "write to this `file` (or -) "+what)
	}
	flags := addWorldFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, paths []string) error {
		shares, err := parseShares(*equipped)
		if err := errors.Join(err, checkOutputs(outputs, paths), checkSeeds(*seeds, flags)); err != nil {
			return err
		}
		w, in, err := flags.open(cmd, paths)
		if err != nil {
			return err
		}
		scenarios, err := scenariosOf(w, shares, *seeds, outputs[0].path != "")
		if err != nil {
			return err
		}
		task := command.NewTask(cmd)
		cells, err := w.Play(cmd.Context(), scenarios, func(done float64) { showProgress(task, "Simulating", done) })
		task.Clear()
		if err != nil {
			return err
		}
		return writeAll(cmd, report.New(in, w, cells), outputs)
	}
	return cmd
}

func showProgress(task *screen.Task, what string, done float64) {
	const steps = 1000
	task.Draw(func() []string {
		return []string{fmt.Sprintf("%s %s %.0f%%", what, screen.Bar(20, uint64(done*steps), steps), 100*done)}
	})
}

func parseShares(values []string) (shares []float64, _ error) {
	for _, value := range values {
		share, err := parsePercent("equipped", value)
		if err != nil {
			return nil, err
		}
		shares = append(shares, share)
	}
	slices.Sort(shares)
	if len(shares) == 0 {
		return nil, command.UsageError("--equipped needs a percentage")
	}
	return slices.Compact(shares), nil
}

func checkSeeds(seeds []int, f *worldFlags) error {
	if least := slices.Min(append(seeds, 1)); least < 0 || least == 0 && f.busiest+len(f.places) == 0 {
		return command.UsageError("--seeds must be at least 1, or 0 if there are infostations")
	}
	return nil
}

// checkOutputs goes first, so that no long run is lost, and no trace overwritten.
func checkOutputs(outputs []output, traces []string) error {
	taken := map[string]bool{}
	for _, o := range outputs {
		if o.path == "" {
			continue
		}
		target, _ := os.Stat(o.path) // nil if it is new
		if folder, err := os.Stat(filepath.Dir(o.path)); err != nil || !folder.IsDir() || target != nil && target.IsDir() {
			return command.UsageError("--%s %s must be a file in a folder that exists", o.flag, o.path)
		}
		if taken[filepath.Clean(o.path)] || slices.ContainsFunc(traces, func(path string) bool {
			info, _ := os.Stat(path) // reading will say what is wrong
			return os.SameFile(info, target)
		}) {
			return command.UsageError("--%s %s is also a trace, or another output", o.flag, o.path)
		}
		if !o.mayReplace(target) {
			return command.UsageError("--%s names the file to write, and %s is not one that it wrote\nGive a trace without a flag, or remove the file", o.flag, o.path)
		}
		taken[filepath.Clean(o.path)] = true
	}
	return nil
}

func scenariosOf(w *spread.World, shares []float64, seeds []int, sweep bool) (all []spread.Scenario, _ error) {
	for sweep = sweep && len(shares) == 1; sweep && len(shares) < sweepSteps && w.Takers(spread.Scenario{Equipped: shares[0] / 2}) > 1; {
		shares = slices.Insert(shares, 0, shares[0]/2)
	}
	for _, share := range shares {
		for _, count := range slices.Compact(slices.Sorted(slices.Values(seeds))) {
			for _, model := range spread.Models {
				s := spread.Scenario{Model: model, Equipped: share, Seeds: count}
				if err := checkTakers(w, s); err != nil {
					return nil, err
				}
				all = append(all, s)
			}
		}
	}
	return all, nil
}

func writeAll(cmd *cobra.Command, r *report.Report, outputs []output) (err error) {
	if !slices.ContainsFunc(outputs, func(o output) bool { return o.path == "-" }) {
		err = r.Summary(cmd.OutOrStdout())
	}
	for _, o := range outputs {
		if o.path != "" {
			err = errors.Join(err, durable.Output(cmd.OutOrStdout(), o.path, func(w io.Writer) error { return o.write(r, w) }))
		}
	}
	return err
}
