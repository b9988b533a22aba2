package trace

import (
	"cmp"
	"math"
	"slices"
	"strings"
)

// A table converts the rows of one CSV file to fixes.
type table struct {
	*reader
	*layout
	parsed    *parsedFile
	separator string
	mark      byte   // the decimal mark, or 0 if it is not known
	zone      string // the zone that the time column's heading names, if any
	lonFirst  bool

	nameless     int          // how many rows have no vehicle
	withClock    bool         // at least one time has more than a date
	numericTimes []waitingFix // fixes whose time is a number that may be seconds or days
}

func newTable(r *reader, p *parsedFile, l *layout, separator rune) *table {
	t := &table{reader: r, layout: l, parsed: p, separator: string(separator)}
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
		r.notes.count("files with no vehicle column, each read as one vehicle", p.location)
	}
	return t
}

// blanks are the texts that trackers, databases and spreadsheets write for a missing value.
var blanks = []string{"", "-", "--", "?", "na", "n/a", "nan", "null", "none", `\n`, "no fix", "unknown", "#n/a", "#value!", "#ref!", "#div/0!"}

func isBlank(cell string) bool {
	return len(cell) < 8 && slices.Contains(blanks, strings.ToLower(cell))
}

func (t *table) row(row []string, line int) error {
	at := t.parsed.at(line)
	if line == t.at.line || !slices.ContainsFunc(row, func(cell string) bool { return cell != "" }) {
		return nil
	}
	if line < t.at.line {
		t.notes.count("title rows left out", at)
		return nil
	}
	if slices.ContainsFunc(row, t.containsRows) {
		return at.errorf("a quotation mark is not closed, and includes the rows below\nClose it or remove it")
	}
	x, y, state := t.position(row)
	when, timed := t.time(row)
	switch timeCell := t.cell(row, clock); {
	case !timed && (state != located || !isBlank(timeCell) && !strings.ContainsAny(timeCell, "0123456789#")), strings.HasPrefix(row[0], "# "):
		t.notes.count("rows left out that are not data, such as totals", at)
	case len(row) > len(t.header) && strings.Join(row[len(t.header):], "") != "":
		return at.errorf("the row has %d cells but the header %d\nPut quotation marks around each value that holds a %s", len(row), len(t.header), quote(t.separator))
	case state == missing:
		t.notes.count("rows left out with a blank or 0,0 position", at)
	case state == garbled:
		return t.badPosition(row, at)
	case isBlank(timeCell) || t.has(date) && isBlank(t.cell(row, date)):
		t.notes.count("rows left out with no time", at)
	case !timed:
		return at.errorf("cannot read the time %s\nWrite it like 2026-03-04 08:15:00, or choose another column with --columns time=NAME",
			quote(strings.TrimSpace(t.cell(row, date)+" "+timeCell)))
	case t.has(vehicle) && t.cell(row, vehicle) == "":
		t.nameless++
		t.notes.count("rows left out with no vehicle", at)
	default:
		return t.add(t.parsed.track(cmp.Or(t.cell(row, vehicle), t.parsed.stem())), line, when, x, y)
	}
	return nil
}

// containsRows reports whether a cell seems to contain whole rows, because a quotation mark was not
// closed.
func (t *table) containsRows(cell string) bool {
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
	case t.parsed.degrees:
		return t.cell(row, longitude), t.cell(row, latitude)
	}
	return t.cell(row, easting), t.cell(row, northing)
}

func (t *table) position(row []string) (x, y float64, state positionState) {
	rawX, rawY := t.positionCells(row)
	if isBlank(t.cell(row, position)) && (isBlank(rawX) || isBlank(rawY)) {
		return 0, 0, missing
	}
	var okX, okY, fits bool
	if t.parsed.degrees {
		x, okX = parseAngle(rawX, "EW")
		y, okY = parseAngle(rawY, "NS")
		fits = onEarth(x, y)
	} else {
		x, okX = parseNumber(rawX, t.mark)
		y, okY = parseNumber(rawY, t.mark)
		x, y = x*cmp.Or(t.heading(easting).unit(metresPer), 1), y*cmp.Or(t.heading(northing).unit(metresPer), 1)
		fits = max(math.Abs(x), math.Abs(y)) <= maxCoordinate
	}
	switch {
	case !okX || !okY || !fits:
		return 0, 0, garbled
	case t.parsed.degrees && x == 0 && y == 0:
		return 0, 0, missing
	}
	return x, y, located
}

func (t *table) badPosition(row []string, at location) error {
	x, y := t.positionCells(row)
	switch {
	case t.has(position):
		return at.errorf("%s is not a latitude and a longitude\nCorrect it, or choose the columns with --columns lat=NAME,lon=NAME", quote(t.cell(row, position)))
	case t.parsed.degrees:
		return at.errorf("latitude %s and longitude %s are not a place in degrees\n"+
			"Correct them, or give --columns lat=NAME,lon=NAME if they are swapped, or x=NAME,y=NAME if they are metres", quote(y), quote(x))
	case t.mark == 0 && (ambiguousNumber.MatchString(x) || ambiguousNumber.MatchString(y)):
		return at.errorf("the mark in x %s or y %s could be decimal or a thousands separator\nExport the numbers with two decimals", quote(x), quote(y))
	}
	return at.errorf("x %s and y %s are not a place in metres\nCorrect them, or give --columns lon=NAME,lat=NAME if they are degrees", quote(x), quote(y))
}

// A timeValue is the content of a time cell: a timestamp, or else a plain number.
type timeValue struct {
	timestamp
	number   float64
	isNumber bool
}

func (t *table) time(row []string) (m timeValue, ok bool) {
	cell := t.cell(row, clock)
	if len(cell) > 100 {
		return m, false
	}
	m.timestamp, ok = parseISOTimestamp(cell)
	if !ok {
		m.number, m.isNumber = parseNumber(cell, t.mark)
		ok = m.isNumber
		if !ok || t.order != plainSeconds && compactTimestamp.MatchString(cell) && len(cell) >= 12 && len(cell) != 13 {
			m.timestamp, ok = parseTimestamp(cell)
			m.isNumber = false
		}
	}
	if ok && t.has(date) {
		m, ok = t.withDate(m, t.cell(row, date))
	}
	m.zone = cmp.Or(m.zone, t.zone)
	return m, ok
}

// withDate combines a time of day with the date in a cell. A spreadsheet may give the time of day
// as a fraction of a day.
func (t *table) withDate(m timeValue, cell string) (timeValue, bool) {
	st, ok := parseTimestamp(cell)
	if n, _ := parseNumber(cell, t.mark); couldBeExcel(n) {
		st, ok = excelTimestamp(math.Floor(n)), true
	}
	if m.isNumber {
		ok = ok && m.number >= 0 && m.number < 1
		m.clock = math.Round(m.number*day*1000) / 1000
	}
	st.clock = m.clock
	st.hasClock = true
	st.zone = m.zone
	return timeValue{timestamp: st}, ok && st.hasDate
}

func (t *table) add(track *Track, line int, m timeValue, x, y float64) error {
	p := t.parsed
	t.withClock = t.withClock || m.hasClock || m.isNumber
	if !m.isNumber {
		return t.addStamped(p, track, line, m.timestamp, x, y)
	}
	if seconds, ok := unixSeconds(m.number); ok && t.order != plainSeconds {
		t.notes.add("large numbers were read as Unix time")
		p.dates.recordKind(zoned, line)
		p.add(track, seconds, x, y)
		return nil
	}
	unit := t.heading(clock).unit(secondsPer)
	switch {
	case math.Abs(m.number) > 1e10, t.order == excelDays && !couldBeExcel(m.number):
		return p.at(line).errorf("the number %g is not a time between 1980 and 2100\nCorrect it, or choose another column with --columns time=NAME", m.number)
	case unit == 0 && t.order != plainSeconds && couldBeExcel(m.number):
		t.numericTimes = append(t.numericTimes, waitingFix{track: track, index: len(track.Fixes), line: line})
	case unit == 0:
		t.notes.add("times that are plain numbers were read as seconds")
		fallthrough
	default:
		p.dates.recordKind(undated, line)
	}
	p.add(track, m.number*cmp.Or(unit, 1), x, y)
	return nil
}
