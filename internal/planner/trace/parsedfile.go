package trace

import (
	"math"
	"path/filepath"
	"strings"
)

// maxCoordinate is the limit of a coordinate in metres. No map of the Earth needs more.
const maxCoordinate = 5e7

// A parsedFile has the fixes of one file, before their units and times are converted to those of
// the whole trace.
type parsedFile struct {
	location
	// A fix's Time is in seconds since 1970 if it has a date. Its X and Y are relative to the
	// origin, so that degrees are precise enough in 32 bits.
	tracks           map[string]*Track
	originX, originY float64
	fixes            int

	degrees        bool // X is longitude and Y latitude
	exceedsDegrees bool // some position is too large to be in degrees
	// namesLocal means that a name, such as "Track 1", may refer to a different vehicle in another
	// file.
	namesLocal bool
	dates      fileDates
}

func newParsedFile(file string) *parsedFile {
	return &parsedFile{location: location{file: file}, tracks: map[string]*Track{}}
}

func (p *parsedFile) at(line int) location { return location{p.file, line} }

// stem returns the file's name without its folder and extensions. It is the default name of a
// vehicle.
func (p *parsedFile) stem() string {
	name := strings.TrimSuffix(filepath.Base(p.file), ".gz")
	return strings.TrimSuffix(name, filepath.Ext(name))
}

func (p *parsedFile) track(name string) *Track {
	t := p.tracks[name]
	if t == nil {
		t = &Track{Name: strings.Clone(name)}
		p.tracks[t.Name] = t
	}
	return t
}

func (p *parsedFile) add(t *Track, seconds, x, y float64) {
	if p.fixes == 0 {
		p.originX, p.originY = math.Round(x), math.Round(y)
	}
	p.fixes++
	p.exceedsDegrees = p.exceedsDegrees || !onEarth(x, y)
	east := x - p.originX
	if p.degrees {
		east = math.Remainder(east, 360) // this keeps the value small across the date line too
	}
	t.Fixes = append(t.Fixes, Fix{seconds, float32(east), float32(y - p.originY)})
}

// onEarth reports whether a position is valid in degrees. It also accepts longitudes from 0 to 360.
func onEarth(longitude, latitude float64) bool {
	return longitude >= -180 && longitude <= 360 && math.Abs(latitude) <= 90
}

// forEachFix calls f with every fix, and with its position in the file's own coordinates.
func (p *parsedFile) forEachFix(f func(fix *Fix, x, y float64)) {
	for _, t := range p.tracks {
		for i := range t.Fixes {
			fix := &t.Fixes[i]
			f(fix, p.originX+float64(fix.X), p.originY+float64(fix.Y))
		}
	}
}
