package spread

import (
	"cmp"
	"maps"
	"math"
	"slices"
)

// Traffic divides the area into squares of the given width, and returns how many vehicles pass
// through each. The key is the centre of the square.
func (w *World) Traffic(width float64) map[Point]int {
	type count struct {
		vehicles int
		last     int32 // the device number of the last vehicle counted, plus 1
	}
	byVehicle := slices.Clone(w.trips)
	slices.SortStableFunc(byVehicle, func(a, b trip) int { return cmp.Compare(a.device, b.device) })
	counts := map[cell]count{}
	for _, t := range byVehicle {
		last := cell{math.MinInt32, 0}
		t.walk(w.Seconds, width/2, func(p Point) {
			if c := cellOf(Point{p.X + float32(width)/2, p.Y + float32(width)/2}, float32(width)); c != last {
				last = c
				if counts[c].last != t.device+1 {
					counts[c] = count{counts[c].vehicles + 1, t.device + 1}
				}
			}
		})
	}
	traffic := map[Point]int{}
	for c, n := range counts {
		traffic[Point{float32(c.x) * float32(width), float32(c.y) * float32(width)}] = n.vehicles
	}
	return traffic
}

// walk calls visit for points along the trip that are at most stride metres apart, up to the time
// until.
func (t trip) walk(until, stride float64, visit func(Point)) {
	const mostSteps = 200 // limits the work for a faulty fix that jumps across the world
	for i, f := range t.fixes {
		if f.Time > until {
			return
		}
		visit(Point{f.X, f.Y})
		if i+1 < len(t.fixes) {
			next := t.fixes[i+1]
			steps := min(math.Ceil(math.Hypot(float64(next.X-f.X), float64(next.Y-f.Y))/stride), mostSteps)
			for step := 1.0; step < steps; step++ {
				at := f.Towards(next, f.Time+(next.Time-f.Time)*step/steps)
				visit(Point{at.X, at.Y})
			}
		}
	}
}

// BusiestPlaces returns up to count places that the most vehicles pass. The places are far apart
// from each other and from existing infostations.
func (w *World) BusiestPlaces(count int) (places []Point) {
	const apart = 6 // the minimum distance, as a multiple of the radio's range
	traffic := w.Traffic(w.Range / 3)
	for _, p := range slices.SortedFunc(maps.Keys(traffic), func(a, b Point) int {
		return cmp.Or(traffic[b]-traffic[a], cmp.Compare(a.X, b.X), cmp.Compare(a.Y, b.Y))
	}) {
		if len(places) < count && !slices.ContainsFunc(slices.Concat(places, w.Stations), func(other Point) bool {
			return math.Hypot(float64(p.X-other.X), float64(p.Y-other.Y)) < apart*w.Range
		}) {
			places = append(places, p)
		}
	}
	return places
}

// Extent returns the corners of the area that contains nearly all the fixes. It leaves out the
// farthest 0.1% on each side, because in a tracker's log those are mostly errors.
func (w *World) Extent() (low, high Point) {
	var xs, ys []float32
	for _, t := range w.trips {
		for i := 0; i < len(t.fixes); i += max(len(t.fixes)/8, 1) {
			xs, ys = append(xs, t.fixes[i].X), append(ys, t.fixes[i].Y)
		}
	}
	slices.Sort(xs)
	slices.Sort(ys)
	first, last := len(xs)/1000, len(xs)-1-len(xs)/1000
	return Point{xs[first], ys[first]}, Point{xs[last], ys[last]}
}

// IsPassed reports whether any vehicle comes within range of a place.
func (w *World) IsPassed(place Point) (near bool) {
	for i := 0; i < len(w.trips) && !near; i++ {
		w.trips[i].walk(w.Seconds, w.Range/2, func(p Point) {
			near = near || math.Hypot(float64(p.X-place.X), float64(p.Y-place.Y)) <= w.Range
		})
	}
	return near
}

// GapFraction returns the fraction of the steps from one fix to the next that are longer than
// MaxGap.
func (w *World) GapFraction() float64 {
	steps := -w.vehicles
	for _, t := range w.trips {
		steps += len(t.fixes)
	}
	return float64(len(w.trips)-w.vehicles) / float64(max(steps, 1))
}
