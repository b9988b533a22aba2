// Package report turns the planner's results into text, CSV, JSON and HTML.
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

// curvePoints is how many times a curve gives the coverage at, after 0.
const curvePoints = 120

// Input describes the trace.
type Input struct {
	Name     string   `json:"name"`
	Vehicles int      `json:"vehicles"`
	Notes    []string `json:"notes"`
}

// A Report is the outcome of `run`. Its JSON is kept for good.
type Report struct {
	Input    Input           `json:"input"`
	Settings spread.Settings `json:"settings"`
	Results  []Result        `json:"results"` // by share, then seeds, then model

	world *spread.World
}

// A Result is one scenario. A time is a median, and nil if that is never.
type Result struct {
	spread.Scenario
	Takers   int         `json:"vehicles_to_update"`
	Coverage spread.Band `json:"coverage_percent"`
	Half     *float64    `json:"seconds_to_50_percent"`
	Most     *float64    `json:"seconds_to_90_percent"`
	// Level is when it reaches the coverage that the paper's model has at the end.
	Level *float64 `json:"seconds_to_papers_coverage"`
	Curve []Moment `json:"over_time"`

	first []spread.Delivery
}

// A Moment is a point of a curve.
type Moment struct {
	Seconds float64 `json:"seconds"`
	spread.Band
}

// New takes each scenario's cells in the order of spread.Models.
func New(in Input, w *spread.World, cells []*spread.Cell) *Report {
	r := &Report{Input: in, Settings: w.Settings, world: w}
	for i, c := range cells {
		result := Result{Scenario: c.Scenario, Takers: c.Takers, Coverage: rounded(c.Coverage(w.Seconds)), Half: timeTo(c, 50), Most: timeTo(c, 90), first: c.First}
		if papers := cells[i-i%len(spread.Models)].Coverage(w.Seconds).Median; papers > 0 {
			// Down to a whole vehicle, which half of the paper's runs do reach.
			result.Level = timeTo(c, math.Floor(papers*float64(c.Takers)/100+1e-6)*100/float64(c.Takers))
		}
		for step := range curvePoints + 1 {
			at := w.Seconds * float64(step) / curvePoints
			result.Curve = append(result.Curve, Moment{round(at), rounded(c.Coverage(at))})
		}
		r.Results = append(r.Results, result)
	}
	return r
}

func round(v float64) float64 { return math.Round(v*100) / 100 }

func rounded(b spread.Band) spread.Band {
	return spread.Band{Low: round(b.Low), Median: round(b.Median), High: round(b.High)}
}

func timeTo(c *spread.Cell, percent float64) *float64 {
	if seconds := c.TimeTo(percent); !math.IsInf(seconds, 1) {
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
		row := []string{string(res.Model), number(res.Equipped), fmt.Sprint(res.Seeds), fmt.Sprint(res.Takers)}
		for _, v := range []*float64{&res.Coverage.Low, &res.Coverage.Median, &res.Coverage.High, res.Half, res.Most, res.Level} {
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
