package trace

import (
	"regexp"
	"strconv"
	"strings"
	"time"
)

const day = 86400 // seconds

// A timestamp is a date, a time of day, or both, as the file has it.
type timestamp struct {
	date      [3]int // year, month and day; if unordered is set, as written
	hasDate   bool
	unordered bool // the date is three numbers whose order cannot be told from their format
	dotted    bool // the date is written with dots, as in 03.04.2026
	shortYear bool

	clock    float64 // seconds since midnight
	hasClock bool
	zone     string // empty if none is stated
}

var (
	compactTimestamp = regexp.MustCompile(`^((?:19|20)\d\d)([01]\d)([0-3]\d)(?:[t _-]?([0-2]\d)([0-5]\d)([0-5]\d(?:\.\d+)?)?(\D.*)?)?$`)
	dottedClock      = regexp.MustCompile(`(\d{4},? +\d\d?)\.(\d\d)\.(\d\d)`)
	clockForm        = regexp.MustCompile(`(\d+)[:h](\d\d?)(?::(\d\d?(?:[.,]\d+)?))? *(?:([ap])\.? ?m\b\.?|uhr\b|h\b)?`)
	dateToken        = regexp.MustCompile(`\d+|\pL+`)
	zoneForm         = regexp.MustCompile(`^(?:(?:utc|gmt|z)? ?(?:([+-])(\d\d?)(?::?(\d\d))?)?|[a-z]{2,5})$`)
)

// months lists how the name of each month starts in English, German, French, Spanish, Italian,
// Portuguese and Dutch.
var months = [12]string{"jan ene gen", "feb fev", "mar mrz mrt maa maer", "apr avr abr", "may mai mag mei", "jun juin giu",
	"jul juil lug", "aug aou ago", "sep set", "oct okt ott out", "nov", "dec dez dic"}

func month(word string) int {
	for i, starts := range months {
		for start := range strings.FieldsSeq(starts) {
			if strings.HasPrefix(word, start) {
				return i + 1
			}
		}
	}
	return 0
}

func parseDigits(digits string) int {
	n, _ := strconv.ParseInt(digits, 10, 32) // an empty string gives 0, and an overflow gives the largest value
	return int(n)
}

func parseTimestamp(s string) (st timestamp, ok bool) {
	st, ok = parseISOTimestamp(s)
	if ok {
		return st, true
	}
	s = strings.Join(strings.Fields(fold(s)), " ")
	if m := compactTimestamp.FindStringSubmatch(s); m != nil {
		s = m[1] + "-" + m[2] + "-" + m[3]
		if m[4] != "" {
			s += strings.TrimSuffix(" "+m[4]+":"+m[5]+":"+m[6], ":") + m[7]
		}
	}
	if !strings.Contains(s, ":") {
		s = dottedClock.ReplaceAllString(s, "$1:$2:$3")
	}
	before, after := s, ""
	if m := clockForm.FindStringSubmatch(s); m != nil {
		before, after, _ = strings.Cut(s, m[0])
		valid := st.setClock(m[1], m[2], m[3], m[4])
		if !valid {
			return st, false
		}
	}
	st.zone, after = cutZone(after)
	before += " " + after
	if strings.TrimSpace(before) == "" {
		return st, st.hasClock
	}
	valid := st.setDate(before)
	return st, valid && st.clock <= day
}

// cutZone splits the text after the time of day into a zone and the rest of the date, if there is
// any.
func cutZone(s string) (zone, rest string) {
	s, _, _ = strings.Cut(s, " (") // GMT+0100 (Central European Time)
	s = strings.Trim(s, " ()")
	first, rest, _ := strings.Cut(s, " ")
	switch {
	case zoneForm.MatchString(s):
		return s, ""
	case zoneForm.MatchString(first) && (month(first) == 0 || len(rest) == 4):
		return first, rest // "+0100 CET", or "UTC 2026"
	}
	return "", s
}

// parseISOTimestamp is a fast path for the most common formats.
func parseISOTimestamp(s string) (timestamp, bool) {
	if len(s) < 19 || s[4] != '-' || s[10] != 'T' && s[10] != ' ' {
		return timestamp{}, false
	}
	s, utc := strings.CutSuffix(s, "Z")
	t, err := time.Parse("2006-01-02"+s[10:11]+"15:04:05", s)
	if err != nil {
		return timestamp{}, false
	}
	st := timestampOf(t)
	if utc {
		st.zone = "z"
	}
	return st, true
}

func timestampOf(t time.Time) timestamp {
	year, month, date := t.Date()
	hour, minute, second := t.Clock()
	return timestamp{date: [3]int{year, int(month), date}, hasDate: true,
		clock: float64(hour*3600+minute*60+second) + float64(t.Nanosecond())/1e9, hasClock: true}
}

func (st *timestamp) setClock(hours, minutes, seconds, amOrPM string) bool {
	h, m := parseDigits(hours), parseDigits(minutes)
	s, _ := parseFinite(strings.Replace(seconds, ",", ".", 1))
	if h > 9999 || m > 59 || s >= 61 || amOrPM != "" && h > 12 {
		return false
	}
	if amOrPM != "" {
		h %= 12
	}
	if amOrPM == "p" {
		h += 12
	}
	st.clock, st.hasClock = float64(h*3600+m*60)+s, true
	return true
}

// setDate parses the date in s. It ignores words that are not a month, such as "Thursday", "th" and
// "de".
func (st *timestamp) setDate(s string) bool {
	var numbers []string
	named := 0
	for _, token := range dateToken.FindAllString(s, -1) {
		if token[0] <= '9' {
			numbers = append(numbers, token)
		} else if m := month(token); m != 0 {
			named = m // the last match wins, because "mardi" and "martes" (Tuesday) also match March
		}
	}
	st.hasDate = true
	switch {
	case len(numbers) == 2 && named != 0 && len(numbers[0]) == 4:
		st.date = [3]int{parseDigits(numbers[0]), named, parseDigits(numbers[1])}
	case len(numbers) == 2 && named != 0:
		st.date = [3]int{parseDigits(numbers[1]), named, parseDigits(numbers[0])}
		st.shortYear = len(numbers[1]) <= 2
	case len(numbers) == 3:
		st.date = [3]int{parseDigits(numbers[0]), parseDigits(numbers[1]), parseDigits(numbers[2])}
		st.unordered = len(numbers[0]) != 4
		st.shortYear = st.unordered && len(numbers[2]) <= 2
		st.dotted = strings.Contains(s, numbers[0]+".")
	default:
		return false
	}
	return true
}

// midnight returns the start of the timestamp's day, as if it were in UTC. It returns false if
// there is no such day.
func (st timestamp) midnight(order dateOrder) (time.Time, bool) {
	y, m, d := st.date[0], st.date[1], st.date[2]
	switch {
	case st.unordered && order == dayFirst, !st.unordered && st.shortYear && order == yearFirst:
		y, d = d, y
	case st.unordered && order == monthFirst:
		y, m, d = d, y, m
	}
	if st.shortYear && y < 100 {
		y = 1970 + (y+30)%100
	}
	t := time.Date(y, time.Month(m), d, 0, 0, 0, 0, time.UTC)
	return t, y > 0 && y <= 9999 && t.Day() == d && int(t.Month()) == m
}

// excelTimestamp converts a spreadsheet's days since the end of 1899, rounded to the millisecond.
func excelTimestamp(days float64) timestamp {
	const unixEpoch = 25569
	return timestampOf(time.UnixMilli(int64((days-unixEpoch)*day*1000 + 0.5)).UTC())
}
