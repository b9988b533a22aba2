package trace

import (
	"cmp"
	"slices"
)

// finish settles what only the whole table can show.
func (t *table) finish() error {
	if t.part.fixes == 0 {
		return nil
	}
	if !t.withClock {
		return t.at.errorf("the column %s has dates but no time of day\nExport the times too, or name their column with --columns time=NAME", quote(t.heading(clock).text))
	}
	if err := cmp.Or(t.checkUnits(), t.settleCounts()); err != nil {
		return err
	}
	return t.checkVehicles()
}

// checkUnits refuses columns x and y that may hold degrees.
func (t *table) checkUnits() error {
	p := t.part
	if p.degrees || t.reading.columns[easting] != "" || t.heading(easting).unit(metresPer) != 0 {
		return nil
	}
	x, y := t.layout.columns[easting]+1, t.layout.columns[northing]+1
	if !p.pastDegrees {
		return t.at.errorf("x and y are small enough to be either metres or degrees\nGive --columns x=%d,y=%d for metres, or --columns lon=%d,lat=%d for degrees", x, y, x, y)
	}
	for _, track := range p.tracks {
		first := track.Fixes[0]
		creeps := !slices.ContainsFunc(track.Fixes, func(fix Fix) bool { return apart(fix, first) > 0.5 }) && apart(first, track.Fixes[len(track.Fixes)-1]) > 0
		if creeps && onEarth(p.originX+float64(first.X), p.originY+float64(first.Y)) {
			return t.at.errorf("x and y look like degrees for some vehicles and metres for others\nExport all in the same units, or give --columns x=%d,y=%d if all are metres", x, y)
		}
	}
	return nil
}

// steps counts the moves from fix to fix that are more than a receiver's noise, and those of
// them that are too fast for a vehicle if times are seconds.
func (p *part) steps() (moves, tooFast int) {
	scale := 1.0
	if p.degrees {
		scale = 1e5 // roughly
	}
	for _, track := range p.tracks {
		fixes := slices.Clone(track.Fixes) // waiting fixes are found by their index
		sortFixes(fixes)
		for i, fix := range fixes[1:] {
			if metres := scale * apart(fixes[i], fix); metres > 3 {
				moves++
				if metres > 3*topSpeed*(fix.Time-fixes[i].Time) {
					tooFast++
				}
			}
		}
	}
	return moves, tooFast
}

// settleCounts tells a spreadsheet's days from seconds since midnight, which are as large, by
// the speeds that each would mean.
func (t *table) settleCounts() error {
	p := t.part
	if len(t.counted) == 0 {
		return nil
	}
	if t.order != excelDays {
		moves, tooFast := p.steps()
		switch {
		case len(t.counted) < p.fixes && p.dates.seen[undated] != 0, tooFast*10 < moves:
			t.notes.add("times that are plain numbers were read as seconds")
			p.dates.see(undated, t.counted[0].line)
			return nil
		case tooFast*2 <= moves:
			return p.at(t.counted[0].line).errorf("the times could be seconds or a spreadsheet's days\nGive --dates seconds or --dates excel")
		}
		t.notes.add("times were read as a spreadsheet's days since 1900, which fits the vehicles' speeds")
	}
	for _, fix := range t.counted {
		fix.stamp = excelStamp(fix.track.Fixes[fix.index].Time)
		fix.stamp.zone = t.zone
		if err := t.setTime(p, fix, yearFirst); err != nil {
			return err
		}
	}
	return nil
}

// checkVehicles refuses a table whose vehicles were told apart by the wrong column, or by none.
func (t *table) checkVehicles() error {
	const hint = "\nName the column with --columns vehicle=NAME, or give vehicle=none if the file is of one vehicle"
	switch p := t.part; {
	case t.nameless > 1 && t.nameless > p.fixes/10:
		return t.at.errorf("%d rows have no vehicle\nFill in the column %s in every row", t.nameless, quote(t.heading(vehicle).text))
	case t.reading.columns[vehicle] != "":
	case t.has(vehicle) && p.fixes > 3 && len(p.tracks) == p.fixes:
		return t.at.errorf("the column %s differs in every row, so it does not seem to be the vehicle"+hint, quote(t.heading(vehicle).text))
	case !t.has(vehicle) && len(p.dates.waiting) == 0:
		if moves, tooFast := p.steps(); tooFast > 1 && tooFast*5 > moves {
			return t.at.errorf("no heading is known to mean the vehicle, and the rows jump too far to be of one" + hint)
		}
	}
	return nil
}
