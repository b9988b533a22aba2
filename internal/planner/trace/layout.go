package trace

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// A layout says which column of a table has which role.
type layout struct {
	header  []heading
	columns map[role]int
	sample  [][]string // the first rows below the header
	at      location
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

func (l *layout) isUnassigned(i int) bool {
	for _, taken := range l.columns {
		if taken == i {
			return false
		}
	}
	return true
}

func (l *layout) hasPosition() bool {
	return l.has(latitude) && l.has(longitude) || l.has(easting) && l.has(northing) || l.has(position)
}

// assign tries to assign the roles to the columns, assuming that l.header is the real header. If it
// is not, assign returns a description of what is lacking. If it is, but several columns fit one
// role, assign returns an error.
func (l *layout) assign(given map[role]string) (lacking string, err error) {
	l.columns = map[role]int{}
	for _, r := range roles {
		name := given[r]
		if name == "" || r == vehicle && name == "none" {
			continue
		}
		found := l.assignByName(r, name)
		if !found {
			return "the column " + quote(name), nil
		}
	}
	var ambiguity error
	for _, set := range [][]role{{latitude, longitude}, {easting, northing}, {position}} {
		if !l.hasPosition() {
			ambiguity = l.findAll(set)
		}
	}
	if !l.hasPosition() {
		return "a position (latitude and longitude, or x and y)", nil
	}
	err = l.findTime()
	if err == nil && !l.has(clock) {
		return "a time", nil
	}
	if found := l.bestMatches(vehicle); given[vehicle] == "" && found != nil {
		l.columns[vehicle] = found[0]
	}
	if ambiguity != nil {
		return "", ambiguity
	}
	return "", err
}

func (l *layout) assignByName(r role, name string) bool {
	i := slices.IndexFunc(l.header, func(h heading) bool { return h.is(name) })
	if n, err := strconv.Atoi(name); err == nil {
		i = n - 1
	}
	l.columns[r] = i
	return i >= 0 && i < len(l.header)
}

// bestMatches returns the unassigned columns whose headings match the role r best.
func (l *layout) bestMatches(r role) (found []int) {
	for rank := range knownHeadings[r] {
		for i, h := range l.header {
			if l.isUnassigned(i) && h.rank(r) == rank {
				found = append(found, i)
			}
		}
		if found != nil {
			break
		}
	}
	return found
}

// findAll assigns columns to all of the roles in set, or to none of them.
func (l *layout) findAll(set []role) (ambiguity error) {
	if slices.ContainsFunc(set, func(r role) bool { return !l.has(r) && l.bestMatches(r) == nil }) {
		return nil
	}
	for _, r := range set {
		if found := l.bestMatches(r); !l.has(r) && found != nil {
			l.columns[r] = found[0]
			if l.valuesDiffer(found) {
				ambiguity = l.ambiguityError(r, found)
			}
		}
	}
	return ambiguity
}

// valuesDiffer reports whether the columns have different values in any row of the sample.
func (l *layout) valuesDiffer(columns []int) bool {
	return slices.ContainsFunc(l.sample, func(row []string) bool {
		return slices.ContainsFunc(columns, func(i int) bool { return max(i, columns[0]) < len(row) && row[i] != row[columns[0]] })
	})
}

func (l *layout) ambiguityError(r role, found []int) error {
	return l.at.errorf("both %s and %s could be the %s\nChoose with --columns %s=%d or --columns %s=%d",
		quote(l.header[found[0]].text), quote(l.header[found[1]].text), r, r, found[0]+1, r, found[1]+1)
}

// A timeContent is the kind of value in a column of times.
type timeContent int

const (
	noTimes timeContent = iota
	numbers
	clocks
	dates
	instants
	timeContents
)

// content returns the most common kind of value in the sample of column i.
func (l *layout) content(i int) timeContent {
	var votes [timeContents]int
	for _, row := range l.sample {
		if i >= len(row) {
			continue
		}
		n, isNumber := parseNumber(row[i], '.')
		_, isUnix := unixSeconds(n)
		switch st, ok := parseTimestamp(row[i]); {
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

// timeColumns returns the unassigned columns whose headings suggest a time, grouped by their
// content. A heading such as "Idle time" counts only if its cells have dates, or if no other column
// has times of day.
func (l *layout) timeColumns() (found [timeContents][]int) {
	var otherClocks []int
	for i, h := range l.header {
		known := h.rank(clock) == 0 || h.rank(date) == 0
		if !l.isUnassigned(i) || !known && !timeWord.MatchString(h.keys[0]) {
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
		if l.valuesDiffer(times) {
			return l.ambiguityError(clock, times)
		}
	}
	days := slices.DeleteFunc(slices.Concat(found[dates], found[instants]), func(i int) bool { return !l.isUnassigned(i) })
	if content := l.content(l.columns[clock]); !l.has(date) && len(days) > 0 && (content == clocks || content == numbers && len(found[dates]) > 0) {
		l.columns[date] = days[0]
		if l.valuesDiffer(days) {
			return l.ambiguityError(date, days)
		}
	}
	return nil
}

// sameClocks reports whether the columns have the same time of day in every row of the sample.
func (l *layout) sameClocks(columns []int) bool {
	return !slices.ContainsFunc(l.sample, func(row []string) bool {
		return slices.Max(columns) < len(row) && slices.ContainsFunc(columns, func(i int) bool {
			a, _ := parseTimestamp(row[columns[0]])
			b, _ := parseTimestamp(row[i])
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
