package spread

import (
	"math"
	"slices"
	"sort"
)

// A Band is the 5th percentile, the median and the 95th over the runs.
type Band struct {
	Low    float64 `json:"p5"`
	Median float64 `json:"median"`
	High   float64 `json:"p95"`
}

// percentile interpolates between the runs on either side, as spreadsheets do.
func percentile(sorted []float64, p float64) float64 {
	at := p * float64(len(sorted)-1)
	low, high := sorted[int(at)], sorted[int(math.Ceil(at))]
	return low + (high-low)*(at-math.Floor(at))
}

// sorted returns one figure of each run.
func (c *Cell) sorted(of func(times []float32) float64) []float64 {
	values := make([]float64, len(c.Times))
	for run, times := range c.Times {
		values[run] = of(times)
	}
	slices.Sort(values)
	return values
}

// Coverage returns the percentage of the takers that have the file by a time.
func (c *Cell) Coverage(seconds float64) Band {
	values := c.sorted(func(times []float32) float64 {
		return 100 * float64(sort.Search(len(times), func(i int) bool { return float64(times[i]) > seconds })) / float64(c.Takers)
	})
	return Band{percentile(values, 0.05), percentile(values, 0.5), percentile(values, 0.95)}
}

// TimeTo returns the seconds by which a percentage of the takers have the file in half of the
// runs. It is infinite if fewer runs get that far.
func (c *Cell) TimeTo(percent float64) float64 {
	const rounding = 1e-9
	needed := max(int(math.Ceil(percent/100*float64(c.Takers)-rounding)), 1)
	return c.sorted(func(times []float32) float64 {
		if len(times) < needed {
			return math.Inf(1)
		}
		return float64(times[needed-1])
	})[(len(c.Times)-1)/2]
}
