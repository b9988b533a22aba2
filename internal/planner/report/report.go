// Package report formats the planner's results as text, CSV, JSON and HTML. It runs no simulations
// and opens no files.
package report

import (
	"encoding/csv"
	"encoding/json"
	"fmt"
	"io"
	"math"
	"strconv"

	"broadside/internal/planner/spread"
)

// curvePoints is how many points a coverage curve has, not counting the one at time 0.
const curvePoints = 120

// Input describes the trace.
type Input struct {
	Name     string   `json:"name"`
	Vehicles int      `json:"vehicles"`
	Notes    []string `json:"notes"`
}

// A Report is the result of the command `run`. Its JSON format must stay compatible.
type Report struct {
	Input    Input           `json:"input"`
	Settings spread.Settings `json:"settings"`
	Results  []Result        `json:"results"` // sorted by percentage equipped, then by seeds, then by model

	world *spread.World
}

// A Result has the figures for one scenario. Each time is the median of the runs, in seconds. It is
// nil if the coverage is never reached.
type Result struct {
	spread.Scenario
	Receivers int         `json:"vehicles_to_update"`
	Coverage  spread.Band `json:"coverage_percent"`
	TimeTo50  *float64    `json:"seconds_to_50_percent"`
	TimeTo90  *float64    `json:"seconds_to_90_percent"`
	// TimeToPaperCoverage is when the scenario reaches the final coverage of the paper's model.
	TimeToPaperCoverage *float64     `json:"seconds_to_papers_coverage"`
	Curve               []CurvePoint `json:"over_time"`

	firstRun []spread.Delivery
}

// A CurvePoint is the coverage at one time.
type CurvePoint struct {
	Seconds float64 `json:"seconds"`
	spread.Band
}

// New builds a report. For each combination of equipped percentage and seeds, outcomes must have
// one entry for each model, in the order of spread.Models.
func New(in Input, w *spread.World, outcomes []*spread.Outcome) *Report {
	r := &Report{Input: in, Settings: w.Settings, world: w}
	for i, o := range outcomes {
		result := Result{Scenario: o.Scenario, Receivers: o.Receivers, Coverage: rounded(o.Coverage(w.Seconds)), TimeTo50: timeTo(o, 50), TimeTo90: timeTo(o, 90), firstRun: o.FirstRun}
		if papers := outcomes[i-i%len(spread.Models)].Coverage(w.Seconds).Median; papers > 0 {
			// Round down to a whole vehicle, so that half of the paper's runs really reach that
			// coverage.
			result.TimeToPaperCoverage = timeTo(o, math.Floor(papers*float64(o.Receivers)/100+1e-6)*100/float64(o.Receivers))
		}
		for step := range curvePoints + 1 {
			at := w.Seconds * float64(step) / curvePoints
			result.Curve = append(result.Curve, CurvePoint{round(at), rounded(o.Coverage(at))})
		}
		r.Results = append(r.Results, result)
	}
	return r
}

func round(v float64) float64 { return math.Round(v*100) / 100 }

func rounded(b spread.Band) spread.Band {
	return spread.Band{Low: round(b.Low), Median: round(b.Median), High: round(b.High)}
}

func timeTo(o *spread.Outcome, percent float64) *float64 {
	if seconds := o.TimeTo(percent); !math.IsInf(seconds, 1) {
		return new(round(seconds))
	}
	return nil
}

// JSON writes the whole report.
func (r *Report) JSON(w io.Writer) error { return writeJSON(w, r) }

func writeJSON(w io.Writer, v any) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", " ")
	return encoder.Encode(v)
}

// CSV writes a row for each result, without its curve.
func (r *Report) CSV(w io.Writer) error {
	rows := [][]string{{
		"model", "equipped_percent", "seeds", "vehicles_to_update", "coverage_p5", "coverage_median", "coverage_p95",
		"seconds_to_50_percent", "seconds_to_90_percent", "seconds_to_papers_coverage",
	}}
	for _, res := range r.Results {
		row := []string{string(res.Model), number(res.Equipped), fmt.Sprint(res.Seeds), fmt.Sprint(res.Receivers)}
		for _, v := range []*float64{&res.Coverage.Low, &res.Coverage.Median, &res.Coverage.High, res.TimeTo50, res.TimeTo90, res.TimeToPaperCoverage} {
			row = append(row, "")
			if v != nil {
				row[len(row)-1] = number(*v)
			}
		}
		rows = append(rows, row)
	}
	return csv.NewWriter(w).WriteAll(rows)
}

func number(v float64) string { return strconv.FormatFloat(v, 'f', -1, 64) }
