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

// Time formats a number of seconds with at most two units, such as "1 h 30 min".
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

func percent(value float64) string { return fmt.Sprintf("%.3g%%", value) }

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

// sooner says how much earlier Broadside reaches the final coverage of the paper's model.
func sooner(papers, ours Result) string {
	if papers.TimeToPaperCoverage == nil || ours.TimeToPaperCoverage == nil {
		return "-"
	} else if *ours.TimeToPaperCoverage > *papers.TimeToPaperCoverage {
		return Time(*ours.TimeToPaperCoverage-*papers.TimeToPaperCoverage) + " later"
	}
	return fmt.Sprintf("%s (%.0f%%)", Time(*papers.TimeToPaperCoverage-*ours.TimeToPaperCoverage), 100*(1 - *ours.TimeToPaperCoverage / *papers.TimeToPaperCoverage))
}

const legend = "Coverage is the percentage of equipped vehicles, less the seeds, that have the whole update at the end: the median of the runs,\n" +
	"and the 5th and 95th percentiles. Times are medians; a dash is never. Sooner is how much earlier Broadside reaches the\n" +
	"coverage that the paper's model ends with."

func (r *Report) rows() [][]string {
	rows := [][]string{{"Equipped", "Seeds", "Model", "Coverage", "To 50%", "To 90%", "Sooner"}}
	for both := range slices.Chunk(r.Results, len(spread.Models)) {
		for i, res := range both {
			rows = append(rows, []string{percent(res.Equipped), fmt.Sprint(res.Seeds), modelNames[res.Model], bandText(res.Coverage), timeOrDash(res.TimeTo50), timeOrDash(res.TimeTo90), ""})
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
	_ = table.Flush() // writing to memory cannot fail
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

// A Plan is the result of the command `plan`. Its JSON format must stay compatible.
type Plan struct {
	Input    Input                `json:"input"`
	Settings spread.Settings      `json:"settings"`
	Equipped float64              `json:"equipped_percent"`
	Coverage float64              `json:"coverage_percent"`
	Needs    []spread.Requirement `json:"needs"` // the last entry is for Broadside in 95% of runs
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
		rows = append(rows, []string{modelNames[n.Model], map[bool]string{false: "half of the runs", true: "95% of the runs"}[n.In95Percent], seeds, bandText(n.Coverage)})
	}
	last := p.Needs[len(p.Needs)-1]
	goal := fmt.Sprintf("%g%% of the equipped vehicles (%s of all) within %s", p.Coverage, percent(p.Equipped), Time(p.Settings.Seconds))
	answer := fmt.Sprintf("Broadside needs %s to update %s.", text.Count(last.Seeds, "seed"), goal)
	if !last.Reached {
		answer = "No number of seeds is sure to update " + goal + "."
	}
	return writeTable(w, describe(p.Input, p.Settings), rows, answer)
}
