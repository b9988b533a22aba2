package report

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"

	"broadside/internal/planner/spread"
)

const (
	mapSide   = 600 // the length of the map's longer side, in SVG units
	mapCells  = 200 // the number of traffic cells along that side
	maxDots   = 3000
	mapShades = 3
)

// A baseMap is the background of the maps. It shows where vehicles drive.
type baseMap struct {
	Width, Height float64
	Roads         [mapShades]string // an SVG path for each shade, starting with the least traffic
	Stations      []dot
	Scale         tick

	low           spread.Point // the lower left corner, in the trace's metres
	unitsPerMetre float64
}

type dot struct {
	X, Y    float64
	Seconds float64
	Colour  string
}

// A spreadMap shows where each vehicle of one run was when it completed the update.
type spreadMap struct {
	Title string
	Dots  []dot
}

func (r *Report) baseMap() baseMap {
	low, high := r.world.Extent()
	width, height := float64(high.X-low.X), float64(high.Y-low.Y)
	margin := max(width, height)/40 + r.Settings.Range/2
	s := baseMap{low: spread.Point{X: low.X - float32(margin), Y: low.Y - float32(margin)}, unitsPerMetre: mapSide / (max(width, height) + 2*margin)}
	s.Width, s.Height = math.Round(max((width+2*margin)*s.unitsPerMetre, mapSide/4)), math.Round(max((height+2*margin)*s.unitsPerMetre, mapSide/4))
	const cell = mapSide / mapCells
	traffic := r.world.Traffic(cell / s.unitsPerMetre)
	counts := slices.Sorted(maps.Values(traffic))
	var squares [mapShades][]string
	for p, count := range traffic {
		rank, _ := slices.BinarySearch(counts, count)
		if d := s.dot(p); d.X >= 0 && d.X <= s.Width && d.Y >= 0 && d.Y <= s.Height {
			shade := rank * mapShades / len(counts)
			squares[shade] = append(squares[shade], fmt.Sprintf("M%.0f %.0fh%d", math.Floor(d.X)-1, math.Floor(d.Y), cell))
		}
	}
	for shade := range squares {
		slices.Sort(squares[shade])
		s.Roads[shade] = strings.Join(squares[shade], "")
	}
	for _, p := range r.Settings.Stations {
		s.Stations = append(s.Stations, s.dot(p))
	}
	metres := math.Pow(10, math.Floor(math.Log10(mapSide/4/s.unitsPerMetre)))
	s.Scale = (tick{round(metres * s.unitsPerMetre), number(metres) + " m"})
	if metres >= 1000 {
		s.Scale.Label = number(metres/1000) + " km"
	}
	return s
}

func (s baseMap) dot(p spread.Point) dot {
	return dot{X: math.Round(float64(p.X-s.low.X)*s.unitsPerMetre*10) / 10, Y: math.Round((s.Height-float64(p.Y-s.low.Y)*s.unitsPerMetre)*10) / 10}
}

// colourRamp goes from dark to light, so that it can also be read in greyscale.
var colourRamp = [][3]float64{{40, 20, 110}, {150, 40, 130}, {225, 90, 70}, {245, 175, 30}}

func colourAt(fraction float64) string {
	at := min(max(fraction, 0), 0.9999) * float64(len(colourRamp)-1)
	colour := "#"
	for i := range 3 {
		from, to := colourRamp[int(at)][i], colourRamp[int(at)+1][i]
		colour += fmt.Sprintf("%02x", int(from+(to-from)*(at-math.Floor(at))))
	}
	return colour
}

// maps returns a map for each model. It uses the most equipped vehicles and the fewest seeds,
// because the spread is easiest to see there. end is the time at the end of the colour scale, which
// is just after the last delivery.
func (r *Report) maps(s baseMap) (all []spreadMap, end float64) {
	results := r.matching(func(res Result) bool { return res.Equipped == r.maxEquipped() && res.Seeds == r.seedCounts()[0] })
	end = 1
	for _, res := range results {
		if len(res.firstRun) > 0 {
			end = max(end, math.Floor(res.firstRun[len(res.firstRun)-1].Seconds)+1)
		}
	}
	for _, res := range results {
		m := spreadMap{Title: fmt.Sprintf("%s: %d of %d vehicles", title(res.Model), len(res.firstRun), res.Receivers)}
		// Draw the latest deliveries first, so that the few early ones are on top.
		for i := len(res.firstRun) - 1; i >= 0; i -= 1 + res.Receivers/maxDots {
			d := s.dot(res.firstRun[i].Point)
			d.Seconds = math.Floor(res.firstRun[i].Seconds)
			d.Colour = colourAt(res.firstRun[i].Seconds / end)
			m.Dots = append(m.Dots, d)
		}
		all = append(all, m)
	}
	return all, end
}
