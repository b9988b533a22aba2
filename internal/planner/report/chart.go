package report

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"broadside/internal/base/text"
	"broadside/internal/planner/spread"
)

// The plot's edges within a chart of 360 by 250, as page.html has them too.
const plotLeft, plotRight, plotTop, plotBottom = 44, 340, 12, 208

// A chart has coverage upwards, and a line for each model.
type chart struct {
	Title, Across string
	Xs, Ys        []tick
	Lines         []line
}

type tick struct {
	At    float64
	Label string
}

type line struct {
	Model      spread.Model
	Path, Band string // lists of points; there is no band if there are bars
	Bars       []bar
}

type bar struct {
	X, Low, Median, High float64
	Tip                  string
}

func upwards(percent, top float64) float64 {
	return round(plotBottom - (plotBottom-plotTop)*percent/top)
}

func across(part float64) float64 { return round(plotLeft + (plotRight-plotLeft)*part) }

func points(xy ...float64) string { return strings.Trim(fmt.Sprint(xy), "[]") }

// newChart returns also the coverage at its top, which is the same for all of the results.
func newChart(title, across string, results []Result) (c chart, top float64) {
	tops := []float64{1, 2, 4, 8, 20, 40, 60, 80, 100}
	highest := slices.MaxFunc(results, func(a, b Result) int { return int(100 * (a.Coverage.High - b.Coverage.High)) }).Coverage.High
	top = tops[slices.IndexFunc(tops, func(top float64) bool { return top >= min(highest, 100) })]
	c = chart{Title: title, Across: across}
	for i := range 5 {
		c.Ys = append(c.Ys, tick{upwards(float64(i), 4), percent(top * float64(i) / 4)})
	}
	return c, top
}

func (r *Report) seedCounts() (counts []int) {
	for _, res := range r.Results {
		counts = append(counts, res.Seeds)
	}
	return slices.Compact(slices.Sorted(slices.Values(counts)))
}

func (r *Report) matching(keep func(Result) bool) []Result {
	return slices.DeleteFunc(slices.Clone(r.Results), func(res Result) bool { return !keep(res) })
}

func (r *Report) largestShare() float64 { return r.Results[len(r.Results)-1].Equipped }

func (r *Report) overTime() (charts []chart) {
	results := r.matching(func(res Result) bool { return res.Equipped == r.largestShare() })
	for both := range slices.Chunk(results, len(spread.Models)) {
		c, top := newChart(text.Count(both[0].Seeds, "seed"), "Time since the seeds got the update", results)
		c.Xs = timeTicks(r.Settings.Seconds)
		for _, res := range both {
			var median, band []float64
			for _, m := range res.Curve {
				x := across(m.Seconds / r.Settings.Seconds)
				median, band = append(median, x, upwards(m.Median, top)), slices.Concat([]float64{x, upwards(m.Low, top)}, band, []float64{x, upwards(m.High, top)})
			}
			c.Lines = append(c.Lines, line{Model: res.Model, Path: points(median...), Band: points(band...)})
		}
		charts = append(charts, c)
	}
	return charts
}

// timeTicks are round, and at most six.
func timeTicks(seconds float64) (ticks []tick) {
	step := 86400 * math.Ceil(seconds/5/86400)
	for _, shorter := range []float64{43200, 21600, 10800, 7200, 3600, 1800, 900, 600, 300, 120, 60, 30, 15, 5, 1} {
		if seconds/shorter < 5.5 {
			step = shorter
		}
	}
	for at := 0.0; at <= seconds+1; at += step {
		ticks = append(ticks, tick{across(at / seconds), Time(at)})
	}
	return ticks
}

// overShare has the shares on a scale of ratios, as they are usually halved.
func (r *Report) overShare() (charts []chart) {
	least, most := r.Results[0].Equipped, r.largestShare()
	for _, seeds := range r.seedCounts() {
		c, top := newChart(text.Count(seeds, "seed"), "Vehicles that are equipped", r.Results)
		for i, model := range spread.Models {
			l, path := line{Model: model}, []float64{}
			for _, res := range r.matching(func(res Result) bool { return res.Seeds == seeds && res.Model == model }) {
				x := across(0.5)
				if most > least {
					x = across(0.05 + 0.9*math.Log(res.Equipped/least)/math.Log(most/least))
				}
				if i == 0 && (len(c.Xs) == 0 || x-c.Xs[len(c.Xs)-1].At > 36) {
					c.Xs = append(c.Xs, tick{x, percent(res.Equipped)})
				}
				b, x := res.Coverage, x+float64(4*i-2) // side by side, so that neither hides the other
				l.Bars = append(l.Bars, bar{x, upwards(b.Low, top), upwards(b.Median, top), upwards(b.High, top), percent(res.Equipped) + " equipped: " + bandText(b)})
				path = append(path, x, upwards(b.Median, top))
			}
			l.Path = points(path...)
			c.Lines = append(c.Lines, l)
		}
		charts = append(charts, c)
	}
	return charts
}
