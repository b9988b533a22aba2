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

// sweepSteps is how many equipped percentages an HTML report shows when the user gives only one.
// Each further percentage is half of the one before.
const sweepSteps = 6

// An output is a flag that names a file, or "-" for standard output.
type output struct {
	flag, path string
	write      func(*report.Report, io.Writer) error
	prefix     string // the text that every output of write starts with
}

// mayReplace reports whether the output file may be overwritten. It may not if it has content that
// this flag did not write. A user can easily type `run --csv fleet.csv` and mean it as the input.
func (o output) mayReplace(info os.FileInfo) bool {
	if o.path == "-" || info == nil || !info.Mode().IsRegular() || info.Size() == 0 {
		return true
	}
	f, err := os.Open(o.path)
	if err != nil {
		return false
	}
	defer f.Close()
	start, _ := io.ReadAll(io.LimitReader(f, int64(len(o.prefix)))) // after an error, the shorter text does not match
	return string(start) == o.prefix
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
		{flag: "report", write: (*report.Report).HTML, prefix: "<!doctype html>"},
		{flag: "csv", write: (*report.Report).CSV, prefix: "model,equipped_percent,"},
		{flag: "json", write: (*report.Report).JSON, prefix: "{\n \"input\":"},
	}
	for i, what := range []string{"charts and a map, as one HTML page", "a row for each scenario", "all the figures"} {
		cmd.Flags().StringVar(&outputs[i].path, outputs[i].flag, "", "write to this `file` (or -) "+what)
	}
	flags := addWorldFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, paths []string) error {
		percentages, err := parsePercentages(*equipped)
		if err := errors.Join(err, checkOutputs(outputs, paths), checkSeeds(*seeds, flags)); err != nil {
			return err
		}
		w, in, err := flags.open(cmd, paths)
		if err != nil {
			return err
		}
		scenarios, err := scenariosOf(w, percentages, *seeds, outputs[0].path != "")
		if err != nil {
			return err
		}
		task := command.NewTask(cmd)
		outcomes, err := w.Simulate(cmd.Context(), scenarios, func(done float64) { showProgress(task, "Simulating", done) })
		task.Clear()
		if err != nil {
			return err
		}
		return writeAll(cmd, report.New(in, w, outcomes), outputs)
	}
	return cmd
}

func showProgress(task *screen.Task, what string, done float64) {
	const steps = 1000
	task.Draw(func() []string {
		return []string{fmt.Sprintf("%s %s %.0f%%", what, screen.Bar(20, uint64(done*steps), steps), 100*done)}
	})
}

func parsePercentages(values []string) (percentages []float64, _ error) {
	for _, value := range values {
		percent, err := parsePercent("equipped", value)
		if err != nil {
			return nil, err
		}
		percentages = append(percentages, percent)
	}
	slices.Sort(percentages)
	if len(percentages) == 0 {
		return nil, command.UsageError("--equipped needs a percentage")
	}
	return slices.Compact(percentages), nil
}

func checkSeeds(seeds []int, f *worldFlags) error {
	if least := slices.Min(append(seeds, 1)); least < 0 || least == 0 && f.autoStations+len(f.stationPlaces) == 0 {
		return command.UsageError("--seeds must be at least 1, or 0 if there are infostations")
	}
	return nil
}

// checkOutputs checks the output flags. It runs before the simulation, so that the result of a long
// run is not lost and no trace is overwritten.
func checkOutputs(outputs []output, traces []string) error {
	taken := map[string]bool{}
	for _, o := range outputs {
		if o.path == "" {
			continue
		}
		target, _ := os.Stat(o.path) // nil if the file does not exist yet
		if folder, err := os.Stat(filepath.Dir(o.path)); err != nil || !folder.IsDir() || target != nil && target.IsDir() {
			return command.UsageError("--%s %s must be a file in a folder that exists", o.flag, o.path)
		}
		if taken[filepath.Clean(o.path)] || slices.ContainsFunc(traces, func(path string) bool {
			info, _ := os.Stat(path) // an error is reported later, when the trace is read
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

// scenariosOf returns every combination of percentage, seeds and model. If sweep is set and there
// is only one percentage, it adds smaller ones by halving.
func scenariosOf(w *spread.World, percentages []float64, seeds []int, sweep bool) (all []spread.Scenario, _ error) {
	sweep = sweep && len(percentages) == 1
	for sweep && len(percentages) < sweepSteps && w.Receivers(spread.Scenario{Equipped: percentages[0] / 2}) > 1 {
		percentages = slices.Insert(percentages, 0, percentages[0]/2)
	}
	for _, percent := range percentages {
		for _, count := range slices.Compact(slices.Sorted(slices.Values(seeds))) {
			for _, model := range spread.Models {
				s := spread.Scenario{Model: model, Equipped: percent, Seeds: count}
				if err := checkReceivers(w, s); err != nil {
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
