package trace

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"
)

// A dateOrder is a value of the flag --dates.
type dateOrder string

const (
	dayFirst     dateOrder = "dmy"
	monthFirst   dateOrder = "mdy"
	yearFirst    dateOrder = "ymd"
	plainSeconds dateOrder = "seconds"
	excelDays    dateOrder = "excel"
)

func parseDateOrder(s string) (dateOrder, error) {
	order := dateOrder(strings.ToLower(s))
	if !slices.Contains([]dateOrder{"", dayFirst, monthFirst, yearFirst, plainSeconds, excelDays}, order) {
		return "", fmt.Errorf("--dates %s is not a way to read dates\nGive dmy, mdy, ymd, seconds or excel", quote(s))
	}
	return order, nil
}

// A clockKind says whether a time has a date and a zone. Times of different kinds cannot be
// compared.
type clockKind int

const (
	zoned clockKind = iota
	unzoned
	undated
	clockKinds
)

// fileDates records what is known so far about the times in one file.
type fileDates struct {
	seen      [clockKinds]int // the first line with each kind of time, or 0
	order     dateOrder       // empty until a date is found that fits only one order
	orderLine int             // the line of that date
	waiting   []waitingFix    // fixes that were read before the order was known
}

type waitingFix struct {
	track       *Track
	index, line int
	stamp       timestamp
}

func (d *fileDates) recordKind(kind clockKind, line int) { d.seen[kind] = cmp.Or(d.seen[kind], line) }

// addStamped adds a fix that has a timestamp. If the order of day and month is not known yet, the
// fix waits in p.dates.waiting until a later date shows the order.
func (r *reader) addStamped(p *parsedFile, t *Track, line int, st timestamp, x, y float64) error {
	p.add(t, st.clock, x, y)
	if !st.hasDate {
		p.dates.recordKind(undated, line)
		r.notes.add("times without a date were taken to be of one day")
		return nil
	}
	fix := waitingFix{t, len(t.Fixes) - 1, line, st}
	order := r.order
	if st.shortYear && order != yearFirst {
		r.notes.add("years of two digits were taken to come last; --dates ymd says otherwise")
	}
	if st.unordered && order != dayFirst && order != monthFirst && order != yearFirst {
		_, dmy := st.midnight(dayFirst)
		_, mdy := st.midnight(monthFirst)
		switch d := &p.dates; {
		case d.order != "":
		case dmy && mdy:
			d.waiting = append(d.waiting, fix)
			return nil
		case dmy:
			d.order, d.orderLine = dayFirst, line
		case mdy:
			d.order, d.orderLine = monthFirst, line
		}
		order = cmp.Or(p.dates.order, dayFirst)
	}
	return r.setTime(p, fix, order)
}

func (r *reader) setTime(p *parsedFile, fix waitingFix, order dateOrder) (err error) {
	st := fix.stamp
	midnight, ok := st.midnight(order)
	switch {
	case ok:
	case st.unordered && p.dates.orderLine != 0:
		return p.at(fix.line).errorf("%s is no date in the order %s, which line %d has\nWrite all dates in one order", st.numbers(), order, p.dates.orderLine)
	default:
		return p.at(fix.line).errorf("there is no date %s\nCorrect it, or give the order with --dates dmy, mdy or ymd", st.numbers())
	}
	wall := midnight.Add(time.Duration(math.Round(st.clock * 1e9)))
	fix.track.Fixes[fix.index].Time, err = r.toUnixSeconds(p, fix.line, wall, st.zone)
	return err
}

func (st timestamp) numbers() string {
	return fmt.Sprintf("%02d/%02d/%02d", st.date[0], st.date[1], st.date[2])
}

// resolveDates sets the times of the fixes that were waiting for the date order.
func (r *reader) resolveDates() error {
	shown := map[dateOrder]bool{}
	for _, p := range r.parsedFiles {
		shown[p.dates.order] = true
	}
	for _, p := range r.parsedFiles {
		for _, fix := range p.dates.waiting {
			order, err := r.orderOf(p, fix, shown)
			if err == nil {
				err = r.setTime(p, fix, order)
			}
			if err != nil {
				return err
			}
		}
		p.dates.waiting = nil
	}
	return nil
}

func (r *reader) orderOf(p *parsedFile, fix waitingFix, shown map[dateOrder]bool) (dateOrder, error) {
	switch st := fix.stamp; {
	case p.dates.order != "":
		return p.dates.order, nil
	case st.date[0] == st.date[1]:
		return dayFirst, nil
	case st.dotted && !shown[monthFirst]:
		r.notes.add("dates with dots were read day first; --dates mdy says otherwise")
		return dayFirst, nil
	case shown[dayFirst] && !shown[monthFirst]:
		r.notes.add("dates that fit either order were read day first, as other files have them")
		return dayFirst, nil
	case shown[monthFirst] && !shown[dayFirst]:
		r.notes.add("dates that fit either order were read month first, as other files have them")
		return monthFirst, nil
	}
	return "", p.at(fix.line).errorf("the date %s could have the day or the month first, and no other date tells\n"+
		"Give --dates dmy or --dates mdy", fix.stamp.numbers())
}

// commonClock checks that all times can be compared, and reports whether they have dates.
func (r *reader) commonClock() (dated bool, err error) {
	var first [clockKinds]*location
	for _, p := range r.parsedFiles {
		for kind, line := range p.dates.seen {
			if line != 0 && first[kind] == nil {
				first[kind] = &location{p.file, line}
			}
		}
	}
	withDate := cmp.Or(first[zoned], first[unzoned])
	switch {
	case withDate != nil && first[undated] != nil:
		return false, first[undated].errorf("this time has no date, but that of %s has\nGive all times a date, or plan with these files apart", withDate)
	case first[zoned] != nil && first[unzoned] != nil:
		return false, first[unzoned].errorf("this time states no zone, but that of %s does\nGive the missing zone, as in --zone UTC or --zone Europe/Berlin", first[zoned])
	case first[unzoned] != nil:
		r.notes.add("times state no zone and were read as UTC; --zone says otherwise")
	}
	return withDate != nil, nil
}

// unixSeconds converts a Unix time in seconds, milliseconds, microseconds or nanoseconds to
// seconds. It accepts only the years 1980 to 2100, which is how it detects the unit.
func unixSeconds(n float64) (seconds float64, ok bool) {
	for _, perSecond := range []float64{1, 1e3, 1e6, 1e9} {
		seconds = n / perSecond
		if seconds > 3.15e8 && seconds < 4.11e9 {
			return seconds, true
		}
	}
	return 0, false
}

// couldBeExcel reports whether n could be a spreadsheet's day number for the years 1980 to 2100.
func couldBeExcel(n float64) bool { return n > 29221 && n < 73416 }
