package report

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// A sample is one figure from each run of a case. It is empty if none was made.
type sample []float64

func (s sample) median() float64 {
	sorted := slices.Sorted(slices.Values(s))
	return (sorted[(len(s)-1)/2] + sorted[len(s)/2]) / 2
}

// dividedBy returns the sample with each figure divided by divisor.
func (s sample) dividedBy(divisor float64) (fractions sample) {
	for _, v := range s {
		fractions = append(fractions, v/divisor)
	}
	return fractions
}

// A unit says how to write a figure.
type unit struct {
	scale    float64
	decimals int // -1 for as many as needed
	suffix   string
}

var (
	percent     = unit{100, 1, "%"}
	finePercent = unit{100, 2, "%"}
	megabytes   = unit{1e-6, 1, " MB"}
	millis      = unit{1000, 0, " ms"}
	seconds     = unit{1, 2, " s"}
	gigabits    = unit{1, 2, " Gbit/s"}
	times       = unit{1, 2, "×"}
	integer     = unit{1, 0, ""}
	count       = unit{1, -1, ""}
)

func (u unit) number(v float64) string {
	if v >= Never/2 { // the median of an even number of runs may be half of Never
		return "never"
	}
	return strconv.FormatFloat(v*u.scale, 'f', u.decimals, 64)
}

func (u unit) one(v float64) string {
	if v >= Never/2 {
		return u.number(v)
	}
	return u.number(v) + u.suffix
}

// withRange formats the median, followed by the least and greatest figures if they differ.
func (u unit) withRange(s sample) string {
	if len(s) == 0 {
		return ""
	}
	least, most := u.number(slices.Min(s)), u.number(slices.Max(s))
	if least == most {
		return u.one(s.median())
	}
	return fmt.Sprintf("%s (%s–%s)", u.one(s.median()), least, most)
}

// A target is a bound on a median.
type target struct {
	bound  float64
	atMost bool
}

func atLeast(bound float64) target { return target{bound, false} }
func atMost(bound float64) target  { return target{bound, true} }

func (t target) evaluate(u unit, s sample) string {
	if len(s) == 0 {
		return ""
	}
	sign, met := "≥", s.median() >= t.bound
	if t.atMost {
		sign, met = "≤", s.median() <= t.bound
	}
	return fmt.Sprintf("%s %.9g%s: %s", sign, t.bound*u.scale, u.suffix, verdict(met))
}

func verdict(met bool) string {
	if met {
		return "met"
	}
	return "**missed**"
}

// A table is a Markdown table. Rows and columns without any figure are left out, and a table
// without any figure prints nothing.
type table struct {
	caption string
	head    []string
	rows    [][]string
}

func (t *table) add(label string, cells ...string) {
	if strings.Join(cells, "") != "" {
		t.rows = append(t.rows, append([]string{label}, cells...))
	}
}

func (t *table) String() string {
	if len(t.rows) == 0 {
		return ""
	}
	var b strings.Builder
	fmt.Fprintf(&b, "\n%s\n\n", t.caption)
	for _, row := range slices.Concat([][]string{t.head, slices.Repeat([]string{"---"}, len(t.head))}, t.rows) {
		for i, cell := range row {
			if slices.ContainsFunc(t.rows, func(r []string) bool { return r[i] != "" }) {
				fmt.Fprintf(&b, "| %s ", cell)
			}
		}
		b.WriteString("|\n")
	}
	return b.String()
}

// each makes a row's cells.
func each[T any](columns []T, cell func(T) string) (cells []string) {
	for _, c := range columns {
		cells = append(cells, cell(c))
	}
	return cells
}
