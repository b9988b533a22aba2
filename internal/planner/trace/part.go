package trace

import (
	"math"
	"path/filepath"
	"strings"
)

// farthest bounds a coordinate in metres. No map of the Earth needs more.
const farthest = 5e7

// A part is the fixes of one file, before units and clocks are made common to all files.
type part struct {
	place
	// A fix's Time counts from 1970 if it has a date. Its X and Y count from the origin, which
	// keeps degrees exact enough in 32 bits.
	tracks           map[string]*Track
	originX, originY float64
	fixes            int

	degrees     bool // X is longitude and Y latitude
	pastDegrees bool // some position cannot be in degrees
	// namesLocal says that a name, such as "Track 1", may mean another vehicle in another file.
	namesLocal bool
	dates      fileDates
}

func newPart(file string) *part {
	return &part{place: place{file: file}, tracks: map[string]*Track{}}
}

func (p *part) at(line int) place { return place{p.file, line} }

// stem names a vehicle after its file.
func (p *part) stem() string {
	name := strings.TrimSuffix(filepath.Base(p.file), ".gz")
	return strings.TrimSuffix(name, filepath.Ext(name))
}

func (p *part) track(name string) *Track {
	t := p.tracks[name]
	if t == nil {
		t = &Track{Name: strings.Clone(name)}
		p.tracks[t.Name] = t
	}
	return t
}

func (p *part) add(t *Track, seconds, x, y float64) {
	if p.fixes == 0 {
		p.originX, p.originY = math.Round(x), math.Round(y)
	}
	p.fixes++
	p.pastDegrees = p.pastDegrees || !onEarth(x, y)
	east := x - p.originX
	if p.degrees {
		east = math.Remainder(east, 360) // small across the date line too
	}
	t.Fixes = append(t.Fixes, Fix{seconds, float32(east), float32(y - p.originY)})
}

// onEarth allows longitudes that run from 0 to 360.
func onEarth(longitude, latitude float64) bool {
	return longitude >= -180 && longitude <= 360 && math.Abs(latitude) <= 90
}

// each calls f with every fix and its position as the file gave it.
func (p *part) each(f func(fix *Fix, x, y float64)) {
	for _, t := range p.tracks {
		for i := range t.Fixes {
			fix := &t.Fixes[i]
			f(fix, p.originX+float64(fix.X), p.originY+float64(fix.Y))
		}
	}
}
