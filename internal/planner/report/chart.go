package report

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"broadside/internal/base/text"
	"broadside/internal/planner/spread"
)

// These are the edges of the plot area within a chart of 360 by 250 units. page.html uses the same
// numbers.
const plotLeft, plotRight, plotTop, plotBottom = 44, 340, 12, 208

// A chart shows coverage on the y axis, and has a line for each model.
type chart struct {
	Title, XLabel string
	Xs, Ys        []tick
	Lines         []line
}

type tick struct {
	At    float64
	Label string
}

type line struct {
	Model      spread.Model
	Path, Band string // lists of points; Band is empty if there are bars
	Bars       []bar
}

type bar struct {
	X, Low, Median, High float64
	Tip                  string
}

// plotY returns the y coordinate of a percentage, on an axis that ends at top.
func plotY(percent, top float64) float64 {
	return round(plotBottom - (plotBottom-plotTop)*percent/top)
}

// plotX returns the x coordinate at a fraction of the plot's width.
func plotX(fraction float64) float64 { return round(plotLeft + (plotRight-plotLeft)*fraction) }

func points(xy ...float64) string { return strings.Trim(fmt.Sprint(xy), "[]") }

// newChart returns a chart without lines, and the coverage at the top of its y axis. The axis is
// high enough for all of the results.
func newChart(title, xLabel string, results []Result) (c chart, top float64) {
	tops := []float64{1, 2, 4, 8, 20, 40, 60, 80, 100}
	highest := slices.MaxFunc(results, func(a, b Result) int { return int(100 * (a.Coverage.High - b.Coverage.High)) }).Coverage.High
	top = tops[slices.IndexFunc(tops, func(top float64) bool { return top >= min(highest, 100) })]
	c = chart{Title: title, XLabel: xLabel}
	for i := range 5 {
		c.Ys = append(c.Ys, tick{plotY(float64(i), 4), percent(top * float64(i) / 4)})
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

func (r *Report) maxEquipped() float64 { return r.Results[len(r.Results)-1].Equipped }

func (r *Report) overTime() (charts []chart) {
	results := r.matching(func(res Result) bool { return res.Equipped == r.maxEquipped() })
	for both := range slices.Chunk(results, len(spread.Models)) {
		c, top := newChart(text.Count(both[0].Seeds, "seed"), "Time since the seeds got the update", results)
		c.Xs = timeTicks(r.Settings.Seconds)
		for _, res := range both {
			var median, band []float64
			for _, m := range res.Curve {
				x := plotX(m.Seconds / r.Settings.Seconds)
				median = append(median, x, plotY(m.Median, top))
				band = slices.Concat([]float64{x, plotY(m.Low, top)}, band, []float64{x, plotY(m.High, top)})
			}
			c.Lines = append(c.Lines, line{Model: res.Model, Path: points(median...), Band: points(band...)})
		}
		charts = append(charts, c)
	}
	return charts
}

// timeTicks returns at most six ticks for a time axis, at round times.
func timeTicks(seconds float64) (ticks []tick) {
	step := 86400 * math.Ceil(seconds/5/86400)
	for _, shorter := range []float64{43200, 21600, 10800, 7200, 3600, 1800, 900, 600, 300, 120, 60, 30, 15, 5, 1} {
		if seconds/shorter < 5.5 {
			step = shorter
		}
	}
	for at := 0.0; at <= seconds+1; at += step {
		ticks = append(ticks, tick{plotX(at / seconds), Time(at)})
	}
	return ticks
}

// overEquipped charts the coverage against the percentage of equipped vehicles. The x axis is
// logarithmic, because each percentage is usually half of the next.
func (r *Report) overEquipped() (charts []chart) {
	least, most := r.Results[0].Equipped, r.maxEquipped()
	for _, seeds := range r.seedCounts() {
		c, top := newChart(text.Count(seeds, "seed"), "Vehicles that are equipped", r.Results)
		for i, model := range spread.Models {
			l := line{Model: model}
			path := []float64{}
			for _, res := range r.matching(func(res Result) bool { return res.Seeds == seeds && res.Model == model }) {
				x := plotX(0.5)
				if most > least {
					x = plotX(0.05 + 0.9*math.Log(res.Equipped/least)/math.Log(most/least))
				}
				if i == 0 && (len(c.Xs) == 0 || x-c.Xs[len(c.Xs)-1].At > 36) {
					c.Xs = append(c.Xs, tick{x, percent(res.Equipped)})
				}
				b := res.Coverage
				x += float64(4*i - 2) // put the models' bars side by side, so that neither hides the other
				l.Bars = append(l.Bars, bar{x, plotY(b.Low, top), plotY(b.Median, top), plotY(b.High, top), percent(res.Equipped) + " equipped: " + bandText(b)})
				path = append(path, x, plotY(b.Median, top))
			}
			l.Path = points(path...)
			c.Lines = append(c.Lines, l)
		}
		charts = append(charts, c)
	}
	return charts
}
