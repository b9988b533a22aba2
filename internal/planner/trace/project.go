package trace

import (
	"cmp"
	"maps"
	"math"
	"math/cmplx"
	"slices"
)

// The WGS 84 ellipsoid.
const (
	equatorRadius = 6378137 // metres
	eccentricity  = 0.0818191908426
)

type vector [3]float64

func (v vector) dot(w vector) float64 { return v[0]*w[0] + v[1]*w[1] + v[2]*w[2] }

// A plane is a stereographic projection. It preserves angles, so a radio's range stays a circle. It
// has no discontinuity at the date line or the poles.
type plane struct {
	east, north, up vector
	radius          float64 // metres
	// bend maps each point z to z + bend·z³. This makes the scale more even along a long, narrow
	// country.
	bend complex128
}

// onSphere maps a position to the unit sphere, using its conformal latitude. stretch is the local
// scale: a distance on the sphere divided by the same distance on the ground, measured in units of
// equatorRadius.
func onSphere(latitude, longitude float64) (v vector, stretch float64) {
	sin, cos := math.Sincos(max(-89.9999, min(latitude, 89.9999)) * math.Pi / 180)
	isometric := math.Atanh(sin) - eccentricity*math.Atanh(eccentricity*sin)
	ring := 1 / math.Cosh(isometric)
	y, x := math.Sincos(longitude * math.Pi / 180)
	return vector{ring * x, ring * y, math.Tanh(isometric)}, ring * math.Sqrt(1-eccentricity*eccentricity*sin*sin) / cos
}

func planeAt(centre vector) plane {
	sinLat, cosLat := math.Sincos(math.Atan2(centre[2], math.Hypot(centre[0], centre[1])))
	sinLon, cosLon := math.Sincos(math.Atan2(centre[1], centre[0]))
	return plane{
		east:  vector{-sinLon, cosLon, 0},
		north: vector{-sinLat * cosLon, -sinLat * sinLon, cosLat},
		up:    vector{cosLat * cosLon, cosLat * sinLon, sinLat},
	}
}

// magnification is how much the projection enlarges the sphere at v. The lower bound keeps the
// result finite at the antipode.
func (p plane) magnification(v vector) float64 { return 2 / max(1+v.dot(p.up), 1e-6) }

func (p plane) flat(v vector) complex128 {
	k := p.magnification(v)
	return complex(k*v.dot(p.east), k*v.dot(p.north))
}

func (p plane) project(latitude, longitude float64) (x, y float32) {
	v, _ := onSphere(latitude, longitude)
	z := p.flat(v)
	z += p.bend * z * z * z
	return float32(p.radius * real(z)), float32(p.radius * imag(z))
}

// fitPlane returns a projection for the fixes of the files, and its worst relative error in a short
// distance. If no projection fits all fixes well, the result is exact at the place with the most
// fixes. A stray fix on another continent must not distort the fleet's own streets.
func fitPlane(parts []*parsedFile) (p plane, worst float64) {
	cells := occupiedCells(parts)
	p = planeAt(enclosingCentre(cells))
	worst = p.distortion(cells)
	if worst > 0.005 && worst < 0.2 {
		p, worst = p.withBestBend(cells)
	}
	if worst <= 0.02 {
		least, most := p.scales(cells)
		p.radius = equatorRadius * 2 / (least + most)
		return p, worst
	}
	busiest := cells[0]
	for _, c := range cells {
		if c.fixes > busiest.fixes {
			busiest = c
		}
	}
	p = planeAt(busiest.at)
	p.radius = equatorRadius / busiest.stretch
	_, most := p.scales(cells)
	return p, most/busiest.stretch - 1
}

func (p plane) distortion(cells []cell) float64 {
	least, most := p.scales(cells)
	return (most - least) / (most + least)
}

// withBestBend searches for the bend with the least distortion, using smaller and smaller steps. A
// thin strip needs a bend of 1/12.
func (p plane) withBestBend(cells []cell) (best plane, worst float64) {
	best, worst = p, p.distortion(cells)
	for step := 1.0 / 24; step > 0.0005; step *= 0.7 {
		from := best.bend
		for direction := range 12 {
			p.bend = from + cmplx.Rect(step, float64(direction)*math.Pi/6)
			if d := p.distortion(cells); d < worst {
				best, worst = p, d
			}
		}
	}
	return best, worst
}

func (p plane) scales(cells []cell) (least, most float64) {
	least = math.Inf(1)
	for _, c := range cells {
		z := p.flat(c.at)
		scale := c.stretch * p.magnification(c.at) * cmplx.Abs(1+3*p.bend*z*z)
		least, most = min(least, scale), max(most, scale)
	}
	return least, most
}

// A cell represents the fixes in a square whose sides are a tenth of a degree.
type cell struct {
	at      vector
	stretch float64
	fixes   int
}

// occupiedCells returns the cells that have fixes. Their order is fixed, so that the same input
// gives the same projection.
func occupiedCells(parts []*parsedFile) (cells []cell) {
	const perDegree = 10
	counts := map[[2]int]int{}
	for _, p := range parts {
		p.forEachFix(func(_ *Fix, x, y float64) {
			counts[[2]int{int(math.Round(y * perDegree)), int(math.Round(x * perDegree))}]++
		})
	}
	for _, key := range slices.SortedFunc(maps.Keys(counts), func(a, b [2]int) int { return slices.Compare(a[:], b[:]) }) {
		at, stretch := onSphere(float64(key[0])/perDegree, float64(key[1])/perDegree)
		cells = append(cells, cell{at, stretch, counts[key]})
	}
	return cells
}

// enclosingCentre approximates the centre of the smallest sphere that contains all the cells. It
// takes smaller and smaller steps towards the farthest cell.
func enclosingCentre(cells []cell) vector {
	centre := cells[0].at
	for step := 2.0; step < 200; step++ {
		far := slices.MinFunc(cells, func(a, b cell) int { return cmp.Compare(a.at.dot(centre), b.at.dot(centre)) })
		for i := range centre {
			centre[i] += (far.at[i] - centre[i]) / step
		}
	}
	return centre
}
