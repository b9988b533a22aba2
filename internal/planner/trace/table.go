package trace

import (
	"cmp"
	"math"
	"slices"
	"strings"
)

// A table turns the rows of one CSV file into fixes.
type table struct {
	*reading
	*layout
	part      *part
	separator string
	mark      byte   // the decimal mark, or 0 if it is not known
	zone      string // stated in the time's heading
	lonFirst  bool

	nameless  int          // fixes with no vehicle
	withClock bool         // some time is more than a date
	counted   []waitingFix // fixes whose time is a number that may be seconds or days
}

func newTable(r *reading, p *part, l *layout, separator rune) *table {
	t := &table{reading: r, layout: l, part: p, separator: string(separator)}
	for _, row := range l.sample {
		t.mark = cmp.Or(t.mark, decimalMark(l.cell(row, easting)), decimalMark(l.cell(row, northing)), decimalMark(l.cell(row, clock)),
			decimalMark(l.cell(row, latitude)))
	}
	if t.mark == 0 && separator != ';' {
		t.mark = '.'
	}
	t.zone = zoneWord.FindString(fold(l.heading(clock).text))
	order := strings.Join(l.heading(position).words, "")
	before, _, named := strings.Cut(order, "lat")
	t.lonFirst = named && (strings.Contains(before, "lon") || strings.Contains(before, "lng"))
	p.degrees = l.has(position) || l.has(latitude) && l.has(longitude)
	p.namesLocal = !l.has(vehicle)
	r.notes.add("columns read: " + l.String())
	if l.has(position) && !t.lonFirst {
		r.notes.add("a pair of bare numbers in one column was read as latitude, then longitude")
	}
	if !l.has(vehicle) {
		r.notes.count("files with no vehicle column, each read as one vehicle", p.place)
	}
	return t
}

// blanks are what trackers, databases and spreadsheets write for a value that they lack.
var blanks = []string{"", "-", "--", "?", "na", "n/a", "nan", "null", "none", `\n`, "no fix", "unknown", "#n/a", "#value!", "#ref!", "#div/0!"}

func blank(cell string) bool {
	return len(cell) < 8 && slices.Contains(blanks, strings.ToLower(cell))
}

func (t *table) row(row []string, line int) error {
	at := t.part.at(line)
	if line == t.at.line || !slices.ContainsFunc(row, func(cell string) bool { return cell != "" }) {
		return nil
	}
	if line < t.at.line {
		t.notes.count("title rows left out", at)
		return nil
	}
	if slices.ContainsFunc(row, t.swallowsRows) {
		return at.errorf("a quotation mark is not closed, and takes in the rows below\nClose it or remove it")
	}
	x, y, state := t.position(row)
	when, timed := t.time(row)
	switch timeCell := t.cell(row, clock); {
	case !timed && (state != located || !blank(timeCell) && !strings.ContainsAny(timeCell, "0123456789#")), strings.HasPrefix(row[0], "# "):
		t.notes.count("rows left out that are not data, such as totals", at)
	case len(row) > len(t.header) && strings.Join(row[len(t.header):], "") != "":
		return at.errorf("the row has %d cells but the header %d\nPut quotation marks round each value that holds a %s", len(row), len(t.header), quote(t.separator))
	case state == missing:
		t.notes.count("rows left out with a blank or 0,0 position", at)
	case state == garbled:
		return t.badPosition(row, at)
	case blank(timeCell) || t.has(date) && blank(t.cell(row, date)):
		t.notes.count("rows left out with no time", at)
	case !timed:
		return at.errorf("cannot read the time %s\nWrite it like 2026-03-04 08:15:00, or choose another column with --columns time=NAME",
			quote(strings.TrimSpace(t.cell(row, date)+" "+timeCell)))
	case t.has(vehicle) && t.cell(row, vehicle) == "":
		t.nameless++
		t.notes.count("rows left out with no vehicle", at)
	default:
		return t.add(t.part.track(cmp.Or(t.cell(row, vehicle), t.part.stem())), line, when, x, y)
	}
	return nil
}

func (t *table) swallowsRows(cell string) bool {
	_, below, found := strings.Cut(cell, "\n")
	return found && strings.Count(below, t.separator) >= len(t.header)-1
}

type positionState int

const (
	located positionState = iota
	missing
	garbled
)

func (t *table) positionCells(row []string) (x, y string) {
	switch {
	case t.has(position):
		y, x = splitPosition(t.cell(row, position), t.lonFirst)
		return x, y
	case t.part.degrees:
		return t.cell(row, longitude), t.cell(row, latitude)
	}
	return t.cell(row, easting), t.cell(row, northing)
}

func (t *table) position(row []string) (x, y float64, state positionState) {
	rawX, rawY := t.positionCells(row)
	if blank(t.cell(row, position)) && (blank(rawX) || blank(rawY)) {
		return 0, 0, missing
	}
	var okX, okY, fits bool
	if t.part.degrees {
		x, okX = angle(rawX, "EW")
		y, okY = angle(rawY, "NS")
		fits = onEarth(x, y)
	} else {
		x, okX = number(rawX, t.mark)
		y, okY = number(rawY, t.mark)
		x, y = x*cmp.Or(t.heading(easting).unit(metresPer), 1), y*cmp.Or(t.heading(northing).unit(metresPer), 1)
		fits = max(math.Abs(x), math.Abs(y)) <= farthest
	}
	switch {
	case !okX || !okY || !fits:
		return 0, 0, garbled
	case t.part.degrees && x == 0 && y == 0:
		return 0, 0, missing
	}
	return x, y, located
}

func (t *table) badPosition(row []string, at place) error {
	x, y := t.positionCells(row)
	switch {
	case t.has(position):
		return at.errorf("%s is not a latitude and a longitude\nMend it, or choose the columns with --columns lat=NAME,lon=NAME", quote(t.cell(row, position)))
	case t.part.degrees:
		return at.errorf("latitude %s and longitude %s are not a place in degrees\n"+
			"Mend them, or give --columns lat=NAME,lon=NAME if they are swapped, or x=NAME,y=NAME if they are metres", quote(y), quote(x))
	case t.mark == 0 && (eitherWay.MatchString(x) || eitherWay.MatchString(y)):
		return at.errorf("the mark in x %s or y %s could be decimal or part thousands\nExport the numbers with two decimals", quote(x), quote(y))
	}
	return at.errorf("x %s and y %s are not a place in metres\nMend them, or give --columns lon=NAME,lat=NAME if they are degrees", quote(x), quote(y))
}

// A moment is a stamp or, failing that, a number.
type moment struct {
	stamp
	count   float64
	isCount bool
}

func (t *table) time(row []string) (m moment, ok bool) {
	cell := t.cell(row, clock)
	if len(cell) > 100 {
		return m, false
	}
	m.stamp, ok = isoStamp(cell)
	if !ok {
		m.count, m.isCount = number(cell, t.mark)
		ok = m.isCount
		if !ok || t.order != plainSeconds && compactStamp.MatchString(cell) && len(cell) >= 12 && len(cell) != 13 {
			m.stamp, ok = parseStamp(cell)
			m.isCount = false
		}
	}
	if ok && t.has(date) {
		m, ok = t.onDay(m, t.cell(row, date))
	}
	m.zone = cmp.Or(m.zone, t.zone)
	return m, ok
}

// onDay joins a time of day, which a spreadsheet may give as a fraction, to the date in a cell.
func (t *table) onDay(m moment, cell string) (moment, bool) {
	st, ok := parseStamp(cell)
	if n, _ := number(cell, t.mark); couldBeExcel(n) {
		st, ok = excelStamp(math.Floor(n)), true
	}
	if m.isCount {
		ok = ok && m.count >= 0 && m.count < 1
		m.clock = math.Round(m.count*day*1000) / 1000
	}
	st.clock, st.hasClock, st.zone = m.clock, true, m.zone
	return moment{stamp: st}, ok && st.hasDate
}

func (t *table) add(track *Track, line int, m moment, x, y float64) error {
	p := t.part
	t.withClock = t.withClock || m.hasClock || m.isCount
	if !m.isCount {
		return t.addStamped(p, track, line, m.stamp, x, y)
	}
	if seconds, ok := unixSeconds(m.count); ok && t.order != plainSeconds {
		t.notes.add("large numbers were read as Unix time")
		p.dates.see(zoned, line)
		p.add(track, seconds, x, y)
		return nil
	}
	unit := t.heading(clock).unit(secondsPer)
	switch {
	case math.Abs(m.count) > 1e10, t.order == excelDays && !couldBeExcel(m.count):
		return p.at(line).errorf("the number %g is not a time between 1980 and 2100\nMend it, or choose another column with --columns time=NAME", m.count)
	case unit == 0 && t.order != plainSeconds && couldBeExcel(m.count):
		t.counted = append(t.counted, waitingFix{track: track, index: len(track.Fixes), line: line})
	case unit == 0:
		t.notes.add("times that are plain numbers were read as seconds")
		fallthrough
	default:
		p.dates.see(undated, line)
	}
	p.add(track, m.count*cmp.Or(unit, 1), x, y)
	return nil
}
