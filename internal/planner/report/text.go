package report

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"text/tabwriter"

	"broadside/internal/base/text"
	"broadside/internal/planner/spread"
)

var modelNames = map[spread.Model]string{spread.Paper: "the paper's", spread.Broadside: "Broadside"}

// Time gives seconds in at most two units.
func Time(seconds float64) string {
	s := int64(math.Round(seconds))
	large, small, unit, rest := s/60, s%60, "min", "s"
	switch minutes, hours := (s+30)/60, (s+1800)/3600; {
	case s < 60:
		return fmt.Sprintf("%d s", s)
	case hours >= 48:
		large, small, unit, rest = hours/24, hours%24, "d", "h"
	case minutes >= 60:
		large, small, unit, rest = minutes/60, minutes%60, "h", "min"
	}
	return strings.TrimSuffix(fmt.Sprintf("%d %s %d %s", large, unit, small, rest), " 0 "+rest)
}

func timeOrDash(seconds *float64) string {
	if seconds == nil {
		return "-"
	}
	return Time(*seconds)
}

func percent(share float64) string { return fmt.Sprintf("%.3g%%", share) }

func bandText(b spread.Band) string {
	return fmt.Sprintf("%.1f%% (%.1f-%.1f)", b.Median, b.Low, b.High)
}

func describe(in Input, s spread.Settings) string {
	line := fmt.Sprintf("%s: %s, %s. An update of %s, a range of %g m", text.Safe(in.Name), text.Count(in.Vehicles, "vehicle"), Time(s.Seconds), text.Bytes(uint64(s.Size)), s.Range)
	if len(s.Stations) > 0 {
		line += ", " + text.Count(len(s.Stations), "infostation")
	}
	return "In " + line + ", " + text.Count(s.Runs, "run") + "."
}

// sooner says how much earlier Broadside has the coverage that the paper's model ends with.
func sooner(papers, ours Result) string {
	if papers.Level == nil || ours.Level == nil {
		return "-"
	} else if *ours.Level > *papers.Level {
		return Time(*ours.Level-*papers.Level) + " later"
	}
	return fmt.Sprintf("%s (%.0f%%)", Time(*papers.Level-*ours.Level), 100*(1 - *ours.Level / *papers.Level))
}

const legend = "Coverage is the share of equipped vehicles, less the seeds, that have the whole update at the end: the median of the runs,\n" +
	"and the 5th and 95th percentiles. Times are medians; a dash is never. Sooner is how much earlier Broadside reaches the\n" +
	"coverage that the paper's model ends with."

func (r *Report) rows() [][]string {
	rows := [][]string{{"Equipped", "Seeds", "Model", "Coverage", "To 50%", "To 90%", "Sooner"}}
	for both := range slices.Chunk(r.Results, len(spread.Models)) {
		for i, res := range both {
			rows = append(rows, []string{percent(res.Equipped), fmt.Sprint(res.Seeds), modelNames[res.Model], bandText(res.Coverage), timeOrDash(res.Half), timeOrDash(res.Most), ""})
			if row := rows[len(rows)-1]; i > 0 {
				row[0], row[1], row[6] = "", "", sooner(both[0], res)
			}
		}
	}
	return rows
}

func writeTable(w io.Writer, before string, rows [][]string, after string) error {
	var b strings.Builder
	table := tabwriter.NewWriter(&b, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		fmt.Fprintln(table, strings.Join(row, "\t"))
	}
	_ = table.Flush() // to memory
	lines := []string{before, ""}
	for line := range strings.Lines(b.String()) {
		lines = append(lines, strings.TrimRight(line, " \n"))
	}
	_, err := fmt.Fprintln(w, strings.Join(append(lines, "", after), "\n"))
	return err
}

// Summary writes the table for a terminal.
func (r *Report) Summary(w io.Writer) error {
	return writeTable(w, describe(r.Input, r.Settings), r.rows(), legend)
}

// A Plan is the outcome of `plan`. Its JSON is kept for good.
type Plan struct {
	Input    Input           `json:"input"`
	Settings spread.Settings `json:"settings"`
	Equipped float64         `json:"equipped_percent"`
	Coverage float64         `json:"coverage_percent"`
	Needs    []spread.Need   `json:"needs"` // the last is Broadside's, in 95% of runs
}

// JSON writes the whole plan.
func (p Plan) JSON(w io.Writer) error { return writeJSON(w, p) }

// Summary writes the plan for a terminal.
func (p Plan) Summary(w io.Writer) error {
	rows := [][]string{{"Model", "Enough in", "Seeds", "Coverage with those"}}
	for _, n := range p.Needs {
		seeds := fmt.Sprint(n.Seeds)
		if !n.Reached {
			seeds = "not even " + seeds
		}
		rows = append(rows, []string{modelNames[n.Model], map[bool]string{false: "half of the runs", true: "95% of the runs"}[n.Sure], seeds, bandText(n.Coverage)})
	}
	last, goal := p.Needs[len(p.Needs)-1], fmt.Sprintf("%g%% of the equipped vehicles (%s of all) within %s", p.Coverage, percent(p.Equipped), Time(p.Settings.Seconds))
	answer := fmt.Sprintf("Broadside needs %s to update %s.", text.Count(last.Seeds, "seed"), goal)
	if !last.Reached {
		answer = "No number of seeds is sure to update " + goal + "."
	}
	return writeTable(w, describe(p.Input, p.Settings), rows, answer)
}
