package spread

import (
	"math"
	"slices"
	"sort"
)

// A Band is the 5th percentile, the median and the 95th percentile of a value over all runs.
type Band struct {
	Low    float64 `json:"p5"`
	Median float64 `json:"median"`
	High   float64 `json:"p95"`
}

// percentile returns the quantile p, from 0 to 1, of the values. It interpolates between the two
// nearest values, as spreadsheets do.
func percentile(sorted []float64, p float64) float64 {
	at := p * float64(len(sorted)-1)
	low, high := sorted[int(at)], sorted[int(math.Ceil(at))]
	return low + (high-low)*(at-math.Floor(at))
}

// sortedByRun computes one value from each run, and returns the values sorted.
func (o *Outcome) sortedByRun(valueOf func(times []float32) float64) []float64 {
	values := make([]float64, len(o.Times))
	for run, times := range o.Times {
		values[run] = valueOf(times)
	}
	slices.Sort(values)
	return values
}

// Coverage returns the percentage of the receivers that have the whole file at the given time.
func (o *Outcome) Coverage(seconds float64) Band {
	values := o.sortedByRun(func(times []float32) float64 {
		return 100 * float64(sort.Search(len(times), func(i int) bool { return float64(times[i]) > seconds })) / float64(o.Receivers)
	})
	return Band{percentile(values, 0.05), percentile(values, 0.5), percentile(values, 0.95)}
}

// TimeTo returns the time in seconds by which, in half of the runs, the given percentage of the
// receivers have the file. It is infinite if fewer than half of the runs reach that percentage.
func (o *Outcome) TimeTo(percent float64) float64 {
	const rounding = 1e-9
	needed := max(int(math.Ceil(percent/100*float64(o.Receivers)-rounding)), 1)
	return o.sortedByRun(func(times []float32) float64 {
		if len(times) < needed {
			return math.Inf(1)
		}
		return float64(times[needed-1])
	})[(len(o.Times)-1)/2]
}
