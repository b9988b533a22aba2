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
	// samePlace is how many metres apart two fixes of one vehicle at the same time can be through
	// GPS error.
	samePlace = 100
	// topSpeed is faster than any road vehicle, in metres a second.
	topSpeed = 100
)

func (r *reader) finish() (*Trace, error) {
	if err := r.resolveDates(); err != nil {
		return nil, err
	}
	if err := r.dropEmptyFiles(); err != nil {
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
	t.Tracks = r.joinTracks()
	if err := r.dropRepeats(t.Tracks); err != nil {
		return nil, err
	}
	first := rebase(t.Tracks)
	if dated {
		t.Start = time.UnixMilli(int64(math.Round(first * 1000))).In(cmp.Or(r.zone, time.UTC))
	}
	r.noteSuspectData(t)
	t.Notes = r.notes.lines()
	return t, nil
}

func (r *reader) dropEmptyFiles() error {
	first := r.parsedFiles[0]
	reasons := r.notes.lines()
	r.parsedFiles = slices.DeleteFunc(r.parsedFiles, func(p *parsedFile) bool {
		if p.fixes == 0 {
			r.notes.count("files with no usable fix", p.location)
		}
		maps.DeleteFunc(p.tracks, func(_ string, t *Track) bool { return len(t.Fixes) == 0 })
		return p.fixes == 0
	})
	if len(r.parsedFiles) == 0 {
		return first.errorf("%s\nExport recorded tracks, with a time and a position for each point",
			strings.Join(append([]string{"there is no usable fix of a vehicle"}, reasons...), "; "))
	}
	return nil
}

// commonPlane converts all positions to metres on one plane. It returns the projection that it
// used, or nil if the input was in metres.
func (r *reader) commonPlane() (project func(latitude, longitude float64) (x, y float32), err error) {
	degrees := slices.IndexFunc(r.parsedFiles, func(p *parsedFile) bool { return p.degrees })
	metres := slices.IndexFunc(r.parsedFiles, func(p *parsedFile) bool { return !p.degrees })
	toMetres := func(y, x float64) (float32, float32) { return float32(x), float32(y) }
	switch {
	case degrees >= 0 && metres >= 0:
		return nil, r.parsedFiles[degrees].errorf("its positions are degrees, but those of %s are metres\n"+
			"Export both in the same units, or choose the columns with --columns", r.parsedFiles[metres].location)
	case degrees >= 0:
		plane, worst := fitPlane(r.parsedFiles)
		if worst > 0.01 {
			r.notes.add(fmt.Sprintf("the fixes lie so far apart that distances may be wrong by %.1f%%; plan each region by itself", 100*worst))
		}
		project, toMetres = plane.project, plane.project
	}
	for _, p := range r.parsedFiles {
		p.forEachFix(func(fix *Fix, x, y float64) { fix.X, fix.Y = toMetres(y, x) })
	}
	return project, nil
}

func byTime(a, b Fix) int { return cmp.Compare(a.Time, b.Time) }

func distance(a, b Fix) float64 { return math.Hypot(float64(a.X-b.X), float64(a.Y-b.Y)) }

func sortFixes(fixes []Fix) {
	if !slices.IsSortedFunc(fixes, byTime) {
		slices.SortStableFunc(fixes, byTime)
	}
}

// joinTracks merges the tracks that have the same name, and returns all tracks sorted by name.
func (r *reader) joinTracks() []Track {
	named := map[string][]Fix{}
	for _, p := range r.parsedFiles {
		for _, key := range slices.Sorted(maps.Keys(p.tracks)) {
			name, fixes := text.Safe(p.tracks[key].Name), p.tracks[key].Fixes
			sortFixes(fixes)
			if p.namesLocal && tracksConflict(named[name], fixes) {
				r.notes.count("tracks read as separate vehicles, because another track of the same name was elsewhere at the time", p.location)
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

// freeName returns another name for a track that conflicts with one of the same name. It first adds
// the file's name. If the track also conflicts with the one of that name, it adds a number.
func freeName(named map[string][]Fix, name string, p *parsedFile, fixes []Fix) string {
	stem := text.Safe(p.stem())
	if stem != name {
		name += " (" + stem + ")"
	}
	free := name
	for n := 2; tracksConflict(named[free], fixes); n++ {
		free = fmt.Sprintf("%s %d", name, n)
	}
	return free
}

// tracksConflict reports whether two sorted lists of fixes cannot come from the same vehicle.
// During a time that a was recording, b must have the same fixes as a.
func tracksConflict(a, b []Fix) bool {
	return slices.ContainsFunc(b, func(fix Fix) bool {
		i, sameTime := slices.BinarySearchFunc(a, fix, byTime)
		if sameTime {
			return distance(fix, a[i]) > 5
		}
		if i > 0 && i < len(a) && a[i].Time-a[i-1].Time <= 60 {
			return true
		}
		return i < len(a) && isTooFast(fix, a[i]) || i > 0 && isTooFast(a[i-1], fix)
	})
}

// isTooFast reports whether no vehicle could get from one fix to the other in time.
func isTooFast(from, to Fix) bool { return distance(from, to) > samePlace+topSpeed*(to.Time-from.Time) }

// dropRepeats keeps only the first of a vehicle's fixes that have the same time.
func (r *reader) dropRepeats(tracks []Track) error {
	var all, conflicts int
	var example string
	for i, t := range tracks {
		kept := t.Fixes[:1]
		for _, fix := range t.Fixes[1:] {
			switch last := kept[len(kept)-1]; {
			case fix.Time-last.Time > 1e-4:
				kept = append(kept, fix)
			case distance(fix, last) <= samePlace:
				r.notes.count("repeated fixes left out", location{})
			default:
				r.notes.count("fixes left out because their vehicle was elsewhere at the same time", location{})
				conflicts++
				example = t.Name
			}
		}
		all += len(t.Fixes)
		tracks[i].Fixes = slices.Clone(kept) // the copy frees the spare capacity from append
	}
	if conflicts > 1 && conflicts > all/10 {
		return fmt.Errorf("%d of %d fixes put a vehicle, such as %s, in two places at once\n"+
			"Name the right columns with --columns vehicle=NAME,time=NAME, and check that the times have their seconds", conflicts, all, quote(example))
	}
	return nil
}

// rebase shifts all times so that the earliest fix is at 0. It returns the original time of that
// fix.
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

// noteSuspectData adds notes about data that is more likely a fault of the tracker than a real
// journey.
func (r *reader) noteSuspectData(t *Trace) {
	for _, track := range t.Tracks {
		for i, fix := range track.Fixes[1:] {
			if isTooFast(track.Fixes[i], fix) {
				r.notes.count("steps faster than 360 km/h, kept as they are", location{})
			}
		}
	}
	if days := t.Duration() / day; days > 366 {
		r.notes.add(fmt.Sprintf("the trace spans %.0f days; check it for wrong dates", days))
	}
}
