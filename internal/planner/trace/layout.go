package trace

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// A layout says which column of a table holds what.
type layout struct {
	header  []heading
	columns map[role]int
	sample  [][]string // the first rows below the header
	at      place
}

func (l *layout) has(r role) bool { _, ok := l.columns[r]; return ok }

func (l *layout) heading(r role) heading {
	if !l.has(r) {
		return heading{}
	}
	return l.header[l.columns[r]]
}

func (l *layout) cell(row []string, r role) string {
	if i, ok := l.columns[r]; ok && i < len(row) {
		return row[i]
	}
	return ""
}

func (l *layout) free(i int) bool {
	for _, taken := range l.columns {
		if taken == i {
			return false
		}
	}
	return true
}

func (l *layout) placed() bool {
	return l.has(latitude) && l.has(longitude) || l.has(easting) && l.has(northing) || l.has(position)
}

// assign tries the layout's header as the real one. It returns what is lacking if it is not, and
// an error if it is but leaves a choice open.
func (l *layout) assign(given map[role]string) (lacking string, err error) {
	l.columns = map[role]int{}
	for _, r := range roles {
		if name := given[r]; name != "" && (r != vehicle || name != "none") && !l.take(r, name) {
			return "the column " + quote(name), nil
		}
	}
	var doubt error
	for _, set := range [][]role{{latitude, longitude}, {easting, northing}, {position}} {
		if !l.placed() {
			doubt = l.findAll(set)
		}
	}
	if !l.placed() {
		return "a position (latitude and longitude, or x and y)", nil
	}
	err = l.findTime()
	if err == nil && !l.has(clock) {
		return "a time", nil
	}
	if found := l.surest(vehicle); given[vehicle] == "" && found != nil {
		l.columns[vehicle] = found[0]
	}
	if doubt != nil {
		return "", doubt
	}
	return "", err
}

func (l *layout) take(r role, name string) bool {
	i := slices.IndexFunc(l.header, func(h heading) bool { return h.is(name) })
	if n, err := strconv.Atoi(name); err == nil {
		i = n - 1
	}
	l.columns[r] = i
	return i >= 0 && i < len(l.header)
}

// surest returns the free columns whose headings best name r.
func (l *layout) surest(r role) (found []int) {
	for rank := range headings[r] {
		for i, h := range l.header {
			if l.free(i) && h.rank(r) == rank {
				found = append(found, i)
			}
		}
		if found != nil {
			break
		}
	}
	return found
}

// findAll assigns all of the roles or none.
func (l *layout) findAll(set []role) (doubt error) {
	if slices.ContainsFunc(set, func(r role) bool { return !l.has(r) && l.surest(r) == nil }) {
		return nil
	}
	for _, r := range set {
		if found := l.surest(r); !l.has(r) && found != nil {
			l.columns[r] = found[0]
			if l.differ(found) {
				doubt = l.ambiguous(r, found)
			}
		}
	}
	return doubt
}

func (l *layout) differ(columns []int) bool {
	return slices.ContainsFunc(l.sample, func(row []string) bool {
		return slices.ContainsFunc(columns, func(i int) bool { return max(i, columns[0]) < len(row) && row[i] != row[columns[0]] })
	})
}

func (l *layout) ambiguous(r role, found []int) error {
	return l.at.errorf("both %s and %s could be the %s\nChoose with --columns %s=%d or --columns %s=%d",
		quote(l.header[found[0]].text), quote(l.header[found[1]].text), r, r, found[0]+1, r, found[1]+1)
}

// A timeContent is what a column of times holds.
type timeContent int

const (
	noTimes timeContent = iota
	numbers
	clocks
	dates
	instants
	timeContents
)

// content returns what most of a column's first cells are.
func (l *layout) content(i int) timeContent {
	var votes [timeContents]int
	for _, row := range l.sample {
		if i >= len(row) {
			continue
		}
		n, isNumber := number(row[i], '.')
		_, isUnix := unixSeconds(n)
		switch st, ok := parseStamp(row[i]); {
		case ok && !st.hasDate:
			votes[clocks]++
		case ok && st.clock == 0, couldBeExcel(n) && n == float64(int(n)) && l.header[i].rank(date) == 0:
			votes[dates]++
		case ok || isUnix:
			votes[instants]++
		case isNumber:
			votes[numbers]++
		}
	}
	return timeContent(slices.Index(votes[:], slices.Max(votes[:])))
}

// timeColumns sorts the free columns that are named like times by their content. A name such as
// "Idle time" counts only if its cells have dates, or are the only times of day.
func (l *layout) timeColumns() (found [timeContents][]int) {
	var otherClocks []int
	for i, h := range l.header {
		known := h.rank(clock) == 0 || h.rank(date) == 0
		if !l.free(i) || !known && !timeWord.MatchString(h.keys[0]) {
			continue
		}
		if content := l.content(i); known || content >= dates {
			found[content] = append(found[content], i)
		} else if content == clocks {
			otherClocks = append(otherClocks, i)
		}
	}
	if found[clocks] == nil && found[instants] == nil && found[numbers] == nil {
		found[clocks] = otherClocks
	}
	return found
}

func (l *layout) findTime() error {
	found := l.timeColumns()
	if !l.has(clock) {
		times := slices.Concat(found[instants], found[clocks])
		if len(found[instants]) > 0 && len(found[dates]) == 0 && !l.has(date) && l.sameClocks(times) {
			times = found[instants]
		}
		for _, fallback := range []timeContent{numbers, dates, noTimes} {
			if len(times) == 0 {
				times = found[fallback]
			}
		}
		if len(times) == 0 {
			return nil
		}
		l.columns[clock] = times[0]
		if l.differ(times) {
			return l.ambiguous(clock, times)
		}
	}
	days := slices.DeleteFunc(slices.Concat(found[dates], found[instants]), func(i int) bool { return !l.free(i) })
	if content := l.content(l.columns[clock]); !l.has(date) && len(days) > 0 && (content == clocks || content == numbers && len(found[dates]) > 0) {
		l.columns[date] = days[0]
		if l.differ(days) {
			return l.ambiguous(date, days)
		}
	}
	return nil
}

// sameClocks reports whether the columns agree in the time of day.
func (l *layout) sameClocks(columns []int) bool {
	return !slices.ContainsFunc(l.sample, func(row []string) bool {
		return slices.Max(columns) < len(row) && slices.ContainsFunc(columns, func(i int) bool {
			a, _ := parseStamp(row[columns[0]])
			b, _ := parseStamp(row[i])
			return a.clock != b.clock
		})
	})
}

func (l *layout) String() string {
	var used []string
	for _, r := range roles {
		if l.has(r) {
			used = append(used, fmt.Sprintf("%s=%s", r, quote(l.heading(r).text)))
		}
	}
	return strings.Join(used, ", ")
}
