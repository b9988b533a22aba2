package report

import (
	_ "embed"
	"fmt"
	"html/template"
	"io"
	"strings"

	"broadside/internal/base/text"
	"broadside/internal/planner/spread"
)

//go:embed page.html
var pageText string

var page = template.Must(template.New("page").Parse(pageText))

func title(m spread.Model) string {
	return map[spread.Model]string{spread.Paper: "The paper's model", spread.Broadside: "Broadside"}[m]
}

// HTML writes the report as a single page that needs no other file.
func (r *Report) HTML(w io.Writer) error {
	s := r.baseMap()
	rows := r.rows()
	shades := []string{}
	for i := range colourRamp {
		shades = append(shades, colourAt(float64(i)/float64(len(colourRamp)-1)))
	}
	maps, last := r.maps(s)
	return page.Execute(w, map[string]any{
		"About": describe(r.Input, r.Settings), "Notes": r.Input.Notes, "Headline": r.headline(),
		"Equipped": percent(r.maxEquipped()), "Seeds": text.Count(r.seedCounts()[0], "seed"), "Seconds": last, "Last": Time(last), "End": Time(r.Settings.Seconds),
		"OverTime": r.overTime(), "OverEquipped": r.overEquipped(), "BaseMap": s, "Maps": maps, "Shades": shades,
		"Head": rows[0], "Rows": rows[1:], "Legend": strings.ReplaceAll(legend, "\n", " "),
	})
}

func (r *Report) headline() string {
	both := r.Results[len(r.Results)-len(spread.Models):]
	papers, ours := both[0], both[1]
	line := fmt.Sprintf("With %s equipped and %s, %.0f%% have the update after %s.",
		percent(ours.Equipped), text.Count(ours.Seeds, "seed"), ours.Coverage.Median, Time(r.Settings.Seconds))
	if ours.TimeTo90 != nil {
		line += " Nine in ten have it after " + Time(*ours.TimeTo90) + "."
	}
	return line + fmt.Sprintf(" The paper's model gives %.0f%%.", papers.Coverage.Median)
}
