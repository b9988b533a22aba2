package trace

import (
	"cmp"
	"slices"
)

// finish makes the checks and decisions that need the whole table.
func (t *table) finish() error {
	if t.parsed.fixes == 0 {
		return nil
	}
	if !t.withClock {
		return t.at.errorf("the column %s has dates but no time of day\nExport the times too, or name their column with --columns time=NAME", quote(t.heading(clock).text))
	}
	if err := cmp.Or(t.checkUnits(), t.resolveNumericTimes()); err != nil {
		return err
	}
	return t.checkVehicles()
}

// checkUnits returns an error if the columns x and y might contain degrees.
func (t *table) checkUnits() error {
	p := t.parsed
	if p.degrees || t.reader.columns[easting] != "" || t.heading(easting).unit(metresPer) != 0 {
		return nil
	}
	x, y := t.layout.columns[easting]+1, t.layout.columns[northing]+1
	if !p.exceedsDegrees {
		return t.at.errorf("x and y are small enough to be either metres or degrees\nGive --columns x=%d,y=%d for metres, or --columns lon=%d,lat=%d for degrees", x, y, x, y)
	}
	for _, track := range p.tracks {
		first := track.Fixes[0]
		barelyMoves := !slices.ContainsFunc(track.Fixes, func(fix Fix) bool { return distance(fix, first) > 0.5 }) && distance(first, track.Fixes[len(track.Fixes)-1]) > 0
		if barelyMoves && onEarth(p.originX+float64(first.X), p.originY+float64(first.Y)) {
			return t.at.errorf("x and y look like degrees for some vehicles and metres for others\nExport all in the same units, or give --columns x=%d,y=%d if all are metres", x, y)
		}
	}
	return nil
}

// countMoves counts the moves from one fix to the next that are larger than GPS noise. It also
// counts those that are too fast for a vehicle if the times are in seconds.
func (p *parsedFile) countMoves() (moves, tooFast int) {
	scale := 1.0
	if p.degrees {
		scale = 1e5 // roughly the metres in a degree
	}
	for _, track := range p.tracks {
		fixes := slices.Clone(track.Fixes) // sort a copy, because waiting fixes refer to the original indexes
		sortFixes(fixes)
		for i, fix := range fixes[1:] {
			if metres := scale * distance(fixes[i], fix); metres > 3 {
				moves++
				if metres > 3*topSpeed*(fix.Time-fixes[i].Time) {
					tooFast++
				}
			}
		}
	}
	return moves, tooFast
}

// resolveNumericTimes decides whether times that are plain numbers are a spreadsheet's days or
// seconds since midnight. The two have a similar size, so it compares the speeds that each would
// imply.
func (t *table) resolveNumericTimes() error {
	p := t.parsed
	if len(t.numericTimes) == 0 {
		return nil
	}
	if t.order != excelDays {
		moves, tooFast := p.countMoves()
		switch {
		case len(t.numericTimes) < p.fixes && p.dates.seen[undated] != 0, tooFast*10 < moves:
			t.notes.add("times that are plain numbers were read as seconds")
			p.dates.recordKind(undated, t.numericTimes[0].line)
			return nil
		case tooFast*2 <= moves:
			return p.at(t.numericTimes[0].line).errorf("the times could be seconds or a spreadsheet's days\nGive --dates seconds or --dates excel")
		}
		t.notes.add("times were read as a spreadsheet's days since 1900, which fits the vehicles' speeds")
	}
	for _, fix := range t.numericTimes {
		fix.stamp = excelTimestamp(fix.track.Fixes[fix.index].Time)
		fix.stamp.zone = t.zone
		if err := t.setTime(p, fix, yearFirst); err != nil {
			return err
		}
	}
	return nil
}

// checkVehicles returns an error if the vehicle column seems to be the wrong one, or to be missing.
func (t *table) checkVehicles() error {
	const hint = "\nName the column with --columns vehicle=NAME, or give vehicle=none if the file is of one vehicle"
	switch p := t.parsed; {
	case t.nameless > 1 && t.nameless > p.fixes/10:
		return t.at.errorf("%d rows have no vehicle\nFill in the column %s in every row", t.nameless, quote(t.heading(vehicle).text))
	case t.reader.columns[vehicle] != "":
	case t.has(vehicle) && p.fixes > 3 && len(p.tracks) == p.fixes:
		return t.at.errorf("the column %s differs in every row, so it does not seem to be the vehicle"+hint, quote(t.heading(vehicle).text))
	case !t.has(vehicle) && len(p.dates.waiting) == 0:
		if moves, tooFast := p.countMoves(); tooFast > 1 && tooFast*5 > moves {
			return t.at.errorf("no heading is known to mean the vehicle, and the rows jump too far to be of one" + hint)
		}
	}
	return nil
}
