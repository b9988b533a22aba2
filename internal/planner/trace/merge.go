package trace

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	"broadside/internal/base/text"
)

const (
	// samePlace is how many metres apart two fixes of one vehicle at one time can honestly be.
	samePlace = 100
	// topSpeed, in metres a second, is more than any road vehicle makes.
	topSpeed = 100
)

func (r *reading) finish() (*Trace, error) {
	if err := r.settleDates(); err != nil {
		return nil, err
	}
	if err := r.dropEmptyParts(); err != nil {
		return nil, err
	}
	dated, err := r.commonClock()
	if err != nil {
		return nil, err
	}
	t := &Trace{}
	if t.Project, err = r.commonPlane(); err != nil {
		return nil, err
	}
	t.Tracks = r.join()
	if err := r.dropRepeats(t.Tracks); err != nil {
		return nil, err
	}
	if first := rebase(t.Tracks); dated {
		t.Start = time.UnixMilli(int64(math.Round(first * 1000))).In(cmp.Or(r.zone, time.UTC))
	}
	r.noteOddities(t)
	t.Notes = r.notes.lines()
	return t, nil
}

func (r *reading) dropEmptyParts() error {
	first, reasons := r.parts[0], r.notes.lines()
	r.parts = slices.DeleteFunc(r.parts, func(p *part) bool {
		if p.fixes == 0 {
			r.notes.count("files with no usable fix", p.place)
		}
		maps.DeleteFunc(p.tracks, func(_ string, t *Track) bool { return len(t.Fixes) == 0 })
		return p.fixes == 0
	})
	if len(r.parts) == 0 {
		return first.errorf("%s\nExport recorded tracks, with a time and a position for each point",
			strings.Join(append([]string{"there is no usable fix of a vehicle"}, reasons...), "; "))
	}
	return nil
}

// commonPlane turns all positions into metres.
func (r *reading) commonPlane() (project func(latitude, longitude float64) (x, y float32), err error) {
	degrees := slices.IndexFunc(r.parts, func(p *part) bool { return p.degrees })
	metres := slices.IndexFunc(r.parts, func(p *part) bool { return !p.degrees })
	toMetres := func(y, x float64) (float32, float32) { return float32(x), float32(y) }
	switch {
	case degrees >= 0 && metres >= 0:
		return nil, r.parts[degrees].errorf("its positions are degrees, but those of %s are metres\n"+
			"Export both in the same units, or choose the columns with --columns", r.parts[metres].place)
	case degrees >= 0:
		plane, worst := fitPlane(r.parts)
		if worst > 0.01 {
			r.notes.add(fmt.Sprintf("the fixes lie so far apart that distances may be wrong by %.1f%%; plan each region by itself", 100*worst))
		}
		project, toMetres = plane.project, plane.project
	}
	for _, p := range r.parts {
		p.each(func(fix *Fix, x, y float64) { fix.X, fix.Y = toMetres(y, x) })
	}
	return project, nil
}

func byTime(a, b Fix) int { return cmp.Compare(a.Time, b.Time) }

func apart(a, b Fix) float64 { return math.Hypot(float64(a.X-b.X), float64(a.Y-b.Y)) }

func sortFixes(fixes []Fix) {
	if !slices.IsSortedFunc(fixes, byTime) {
		slices.SortStableFunc(fixes, byTime)
	}
}

// join makes one track of all that have the same name.
func (r *reading) join() []Track {
	named := map[string][]Fix{}
	for _, p := range r.parts {
		for _, key := range slices.Sorted(maps.Keys(p.tracks)) {
			name, fixes := text.Safe(p.tracks[key].Name), p.tracks[key].Fixes
			sortFixes(fixes)
			if p.namesLocal && elsewhere(named[name], fixes) {
				r.notes.count("tracks taken as other vehicles than their namesakes, which were elsewhere at the time", p.place)
				name = freeName(named, name, p, fixes)
			}
			if earlier := named[name]; earlier != nil {
				fixes = append(earlier, fixes...)
				sortFixes(fixes)
			}
			named[name] = fixes
		}
		p.tracks = nil
	}
	tracks := make([]Track, 0, len(named))
	for _, name := range slices.Sorted(maps.Keys(named)) {
		tracks = append(tracks, Track{name, named[name]})
	}
	return tracks
}

// freeName adds the file to a name and then, if that vehicle is elsewhere too, a number.
func freeName(named map[string][]Fix, name string, p *part, fixes []Fix) string {
	stem := text.Safe(p.stem())
	if stem != name {
		name += " (" + stem + ")"
	}
	free := name
	for n := 2; elsewhere(named[free], fixes); n++ {
		free = fmt.Sprintf("%s %d", name, n)
	}
	return free
}

// elsewhere reports whether no one vehicle could have made both sorted lists of fixes.
// Where one was recording, the other must repeat it.
func elsewhere(a, b []Fix) bool {
	return slices.ContainsFunc(b, func(fix Fix) bool {
		i, sameTime := slices.BinarySearchFunc(a, fix, byTime)
		if sameTime {
			return apart(fix, a[i]) > 5
		}
		if i > 0 && i < len(a) && a[i].Time-a[i-1].Time <= 60 {
			return true
		}
		return i < len(a) && leaps(fix, a[i]) || i > 0 && leaps(a[i-1], fix)
	})
}

func leaps(from, to Fix) bool { return apart(from, to) > samePlace+topSpeed*(to.Time-from.Time) }

// dropRepeats keeps the first of a vehicle's fixes with the same time.
func (r *reading) dropRepeats(tracks []Track) error {
	var all, clashes int
	var example string
	for i, t := range tracks {
		kept := t.Fixes[:1]
		for _, fix := range t.Fixes[1:] {
			switch last := kept[len(kept)-1]; {
			case fix.Time-last.Time > 1e-4:
				kept = append(kept, fix)
			case apart(fix, last) <= samePlace:
				r.notes.count("repeated fixes left out", place{})
			default:
				r.notes.count("fixes left out because their vehicle was elsewhere at the same time", place{})
				clashes, example = clashes+1, t.Name
			}
		}
		all += len(t.Fixes)
		tracks[i].Fixes = slices.Clone(kept) // frees what append reserved
	}
	if clashes > 1 && clashes > all/10 {
		return fmt.Errorf("%d of %d fixes put a vehicle, such as %s, in two places at once\n"+
			"Name the right columns with --columns vehicle=NAME,time=NAME, and check that the times have their seconds", clashes, all, quote(example))
	}
	return nil
}

// rebase makes times count from the first fix, and returns that fix's time.
func rebase(tracks []Track) (first float64) {
	first = math.Inf(1)
	for _, t := range tracks {
		first = min(first, t.Fixes[0].Time)
	}
	for _, t := range tracks {
		for i := range t.Fixes {
			t.Fixes[i].Time -= first
		}
	}
	return first
}

// noteOddities points to what is more likely a fault of the tracker than a journey.
func (r *reading) noteOddities(t *Trace) {
	for _, track := range t.Tracks {
		for i, fix := range track.Fixes[1:] {
			if leaps(track.Fixes[i], fix) {
				r.notes.count("steps faster than 360 km/h, kept as they are", place{})
			}
		}
	}
	if days := t.Duration() / day; days > 366 {
		r.notes.add(fmt.Sprintf("the trace spans %.0f days; check it for wrong dates", days))
	}
}
