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
	mapSide   = 600 // units, of the longer one
	mapCells  = 200 // along that
	maxDots   = 3000
	mapShades = 3
)

// A sheet is the ground of the maps: where vehicles drive.
type sheet struct {
	Width, Height float64
	Roads         [mapShades]string // a path for each shade, the quietest first
	Stations      []dot
	Scale         tick

	low   spread.Point
	units float64 // in a metre
}

type dot struct {
	X, Y    float64
	Seconds float64
	Colour  string
}

// A spreadMap is where the vehicles of one run were when they had the whole update.
type spreadMap struct {
	Title string
	Dots  []dot
}

func (r *Report) sheet() sheet {
	low, high := r.world.Extent()
	width, height := float64(high.X-low.X), float64(high.Y-low.Y)
	margin := max(width, height)/40 + r.Settings.Range/2
	s := sheet{low: spread.Point{X: low.X - float32(margin), Y: low.Y - float32(margin)}, units: mapSide / (max(width, height) + 2*margin)}
	s.Width, s.Height = math.Round(max((width+2*margin)*s.units, mapSide/4)), math.Round(max((height+2*margin)*s.units, mapSide/4))
	const cell = mapSide / mapCells
	traffic := r.world.Traffic(cell / s.units)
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
	metres := math.Pow(10, math.Floor(math.Log10(mapSide/4/s.units)))
	s.Scale = (tick{round(metres * s.units), number(metres) + " m"})
	if metres >= 1000 {
		s.Scale.Label = number(metres/1000) + " km"
	}
	return s
}

func (s sheet) dot(p spread.Point) dot {
	return dot{X: math.Round(float64(p.X-s.low.X)*s.units*10) / 10, Y: math.Round((s.Height-float64(p.Y-s.low.Y)*s.units)*10) / 10}
}

// ramp runs from dark to light, so that it reads without its hues too.
var ramp = [][3]float64{{40, 20, 110}, {150, 40, 130}, {225, 90, 70}, {245, 175, 30}}

func colourAt(part float64) string {
	at := min(max(part, 0), 0.9999) * float64(len(ramp)-1)
	colour := "#"
	for i := range 3 {
		from, to := ramp[int(at)][i], ramp[int(at)+1][i]
		colour += fmt.Sprintf("%02x", int(from+(to-from)*(at-math.Floor(at))))
	}
	return colour
}

// maps are for the largest share and the fewest seeds, where the spread shows best. Their
// colours end with the last delivery.
func (r *Report) maps(s sheet) (all []spreadMap, end float64) {
	results := r.matching(func(res Result) bool { return res.Equipped == r.largestShare() && res.Seeds == r.seedCounts()[0] })
	end = 1
	for _, res := range results {
		if len(res.first) > 0 {
			end = max(end, math.Floor(res.first[len(res.first)-1].Seconds)+1)
		}
	}
	for _, res := range results {
		m := spreadMap{Title: fmt.Sprintf("%s: %d of %d vehicles", title(res.Model), len(res.first), res.Takers)}
		// The latest first, so that the early few lie on top.
		for i := len(res.first) - 1; i >= 0; i -= 1 + res.Takers/maxDots {
			d := s.dot(res.first[i].Point)
			d.Seconds, d.Colour = math.Floor(res.first[i].Seconds), colourAt(res.first[i].Seconds/end)
			m.Dots = append(m.Dots, d)
		}
		all = append(all, m)
	}
	return all, end
}
