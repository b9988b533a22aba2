package trace

import (
	"math"
	"regexp"
	"strings"
)

var (
	// ambiguousNumber matches a number such as 1,234, whose mark may be a decimal mark or a
	// thousands separator.
	ambiguousNumber = regexp.MustCompile(`^[+-]?[1-9]\d{0,2}[.,]\d{3}$`)
	grouped         = map[byte]*regexp.Regexp{
		'.': regexp.MustCompile(`^[+-]?[1-9]\d{0,2}((,\d\d)*,\d{3})+(\.\d*)?$`),
		',': regexp.MustCompile(`^[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?$`),
	}
	spaced    = regexp.MustCompile(`^[+-]?\d{1,3}([ '’]\d{3})+([.,]\d*)?$`)
	ungroup   = strings.NewReplacer(" ", "", "'", "", "’", "")
	angleForm = regexp.MustCompile(`^([NSEW]?) *([+-]?)([\d.,]+)(?:[°º: ] *(?:([\d.,]+)(?:['′’: ] *(?:([\d.,]+) *(?:"|″|”|''|′′)?)?)?)?)? *([NSEW]?)$`)
	pointForm = regexp.MustCompile(`^(?:SRID=4326;)?POINT ?Z? ?\( *(\S+) +([^ )]+)[^)]*\)$`)
)

// parseNumber parses a number that may have thousands separators. mark is the file's decimal mark,
// or 0 if that is not known. It matters only for an ambiguous number.
func parseNumber(s string, mark byte) (float64, bool) {
	if i := len(s) - 4; i > 0 && (s[i] == '.' || s[i] == ',') && s[i] != mark && ambiguousNumber.MatchString(s) {
		n, _ := parseFinite(s[:i] + s[i+1:])
		return n, mark != 0
	}
	if n, ok := parseDecimal(s); ok {
		return n, true
	}
	switch {
	case spaced.MatchString(s):
		return parseDecimal(ungroup.Replace(s))
	case grouped['.'].MatchString(s):
		return parseDecimal(strings.ReplaceAll(s, ",", ""))
	case grouped[','].MatchString(s):
		return parseDecimal(strings.ReplaceAll(s, ".", ""))
	}
	return 0, false
}

// parseDecimal parses a number that has a point or a comma as its decimal mark, and no thousands
// separators.
func parseDecimal(s string) (float64, bool) { return parseFinite(strings.Replace(s, ",", ".", 1)) }

// decimalMark returns the decimal mark that the number s implies, or 0 if s does not show it.
func decimalMark(s string) byte {
	i := strings.LastIndexAny(s, ".,")
	if _, ok := parseNumber(s, 0); !ok || i < 0 {
		return 0
	}
	if strings.IndexByte(s, s[i]) < i {
		return '.' + ',' - s[i] // a repeated mark separates thousands, so the other one is decimal
	}
	return s[i]
}

// parseAngle parses decimal degrees, or degrees, minutes and seconds. letters has the letters of
// the positive and the negative hemisphere, such as "NS". The letter "O" is refused, because it
// means east in German and west in French.
func parseAngle(s, letters string) (float64, bool) {
	if n, ok := parseDecimal(s); ok {
		return n, true
	}
	m := angleForm.FindStringSubmatch(strings.ToUpper(s))
	if m == nil {
		return 0, false
	}
	degrees, ok := parseDecimal(m[3])
	for i, field := range m[4:6] {
		if n, fine := parseDecimal(field); field != "" {
			ok = ok && fine && n <= 60
			degrees += n / math.Pow(60, float64(i+1))
		}
	}
	letter := m[1] + m[6]
	if m[2] == "-" || letter == letters[1:] {
		degrees = -degrees
	}
	return degrees, ok && len(letter) <= 1 && strings.Contains(letters, letter) && (m[2] != "-" || letter != letters[:1])
}

// splitPosition splits a cell that has both latitude and longitude. Latitude comes first, unless
// the cell's format or lonFirst says otherwise.
func splitPosition(s string, lonFirst bool) (lat, lon string) {
	s = strings.ToUpper(s)
	if m := pointForm.FindStringSubmatch(s); m != nil {
		return m[2], m[1]
	}
	s = strings.Trim(s, "()[] ")
	for _, separator := range []string{";", "/", "|", ", ", " ", ","} {
		if strings.Count(s, separator) == 1 {
			lat, lon, _ = strings.Cut(s, separator)
			break
		}
	}
	if i := strings.IndexAny(s, "NSEW"); lon == "" && i > 0 {
		lat, lon = s[:i+1], s[i+1:]
	} else if j := strings.LastIndexAny(s, "NSEW"); lon == "" && j > 0 {
		lat, lon = s[:j], s[j:]
	} else if lon == "" {
		return "", "" // the cell does not have two values
	}
	if strings.ContainsAny(lat, "EW") || lonFirst && !strings.ContainsAny(lat, "NS") {
		lat, lon = lon, lat
	}
	return strings.Trim(lat, " ,"), strings.Trim(lon, " ,")
}
