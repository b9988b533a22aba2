package trace

import (
	"fmt"
	"math"
	"strings"
	"testing"
)

// groundMetres returns the length of a short step on the ellipsoid, computed from its radii of
// curvature.
func groundMetres(lat, north, east float64) float64 {
	const e2, radian = 0.00669438, math.Pi / 180
	sin, cos := math.Sincos(lat * radian)
	w := math.Sqrt(1 - e2*sin*sin)
	return 6378137 * radian * math.Hypot(north*(1-e2)/(w*w*w), east*cos/w)
}

func TestProjection(t *testing.T) {
	for name, c := range map[string]struct {
		places [][2]float64
		within float64
	}{
		"Germany":       {[][2]float64{{54.8, 9.4}, {47.5, 7.6}, {51.1, 15}, {50.8, 6}, {51, 10}}, 0.002},
		"Fiji":          {[][2]float64{{-17.6, 177.4}, {-16.8, 179.999}, {-18.2, -178.8}}, 0.0005},
		"Norway":        {[][2]float64{{58, 7.5}, {71, 26}, {70.4, 31}, {63.4, 10.4}, {78.2, 15.6}}, 0.01},
		"Chile":         {[][2]float64{{-18.5, -70.3}, {-33.4, -70.7}, {-41.5, -73}, {-54.9, -67.6}}, 0.01},
		"United States": {[][2]float64{{47.6, -122.3}, {32.7, -117.2}, {25.8, -80.2}, {44.8, -68.8}, {39, -98}, {25.9, -97.5}, {48.2, -101.3}, {37.8, -122.4}}, 0.013},
		"Australia":     {[][2]float64{{-32, 115.9}, {-12.5, 130.8}, {-16.9, 145.8}, {-27.5, 153}, {-42.9, 147.3}, {-23.7, 133.9}}, 0.0101},
	} {
		table := plainHeader
		for i, p := range c.places {
			table += fmt.Sprintf("%d,0,%f,%f\n%[1]d,60,%[4]f,%f\n", i, p[0], p[1], p[0]+0.003, math.Remainder(p[1]+0.004, 360))
		}
		trace, err := readTexts(Options{}, table)
		if err != nil {
			t.Fatal(err)
		}
		for i, p := range c.places {
			fixes := trace.Tracks[i].Fixes
			wrong := distance(fixes[0], fixes[1])/groundMetres(p[0], 0.003, 0.004) - 1
			if math.Abs(wrong) > 0.0101 && !strings.Contains(strings.Join(trace.Notes, "\n"), "so far apart") {
				t.Errorf("%s at %v: distance wrong by %.4f with no note", name, p, wrong)
			}
			if x, y := trace.Project(p[0], p[1]); math.Abs(wrong) > c.within || distance(fixes[0], Fix{X: x, Y: y}) > 2 {
				t.Errorf("%s at %v: distance wrong by %.4f, fix at %v but Project gives %v, %v", name, p, wrong, fixes[0], x, y)
			}
		}
	}
}

func TestStrayFixLeavesTheFleetUndistorted(t *testing.T) {
	trace, err := readTexts(Options{}, plainTable+"w,2026-03-14 08:00:00,-52,-167\n")
	if err != nil {
		t.Fatal(err)
	}
	if got := describe(trace); got != plainTrace+"; w 0s/0m" || !strings.Contains(strings.Join(trace.Notes, "\n"), "so far apart") {
		t.Errorf("got %s with notes %q", got, trace.Notes)
	}
}
