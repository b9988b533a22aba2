package trace

import (
	"fmt"
	"strings"
	"time"
)

// zoneHours has the UTC offset of each abbreviation that has only one meaning worldwide. BST, CST
// and IST have several.
var zoneHours = map[string]float64{
	"wet": 0, "west": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2, "eet": 2, "eest": 3, "msk": 3, "sast": 2,
	"est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7,
	"jst": 9, "kst": 9, "awst": 8, "acst": 9.5, "acdt": 10.5, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13,
}

// zoneOffset returns a zone's offset in seconds east of UTC. zone must be in lower case.
func zoneOffset(zone string) (seconds int, ok bool) {
	if zone == "z" || zone == "utc" || zone == "gmt" {
		return 0, true
	}
	if hours, ok := zoneHours[zone]; ok {
		return int(hours * 3600), true
	}
	m := zoneForm.FindStringSubmatch(zone)
	if m == nil || m[1] == "" {
		return 0, false
	}
	seconds = parseDigits(m[2])*3600 + parseDigits(m[3])*60
	if m[1] == "-" {
		seconds = -seconds
	}
	return seconds, parseDigits(m[2]) <= 14 && parseDigits(m[3]) < 60
}

func parseZone(s string) (*time.Location, error) {
	if s == "" {
		return nil, nil
	}
	if zone, err := time.LoadLocation(s); err == nil {
		return zone, nil
	}
	if offset, ok := zoneOffset(strings.ToLower(s)); ok {
		return time.FixedZone(strings.ToUpper(s), offset), nil
	}
	return nil, fmt.Errorf("--zone %s is not a time zone\nGive a name such as Europe/Berlin, or an offset such as +01:00", quote(s))
}

// toUnixSeconds converts a local time to seconds since 1970. wall has the local time as if it were
// in UTC.
func (r *reader) toUnixSeconds(p *parsedFile, line int, wall time.Time, zone string) (float64, error) {
	offset, known := zoneOffset(zone)
	switch {
	case known:
		p.dates.recordKind(zoned, line)
	case r.zone != nil:
		p.dates.recordKind(zoned, line)
		var name string
		name, offset = r.localZone(p.at(line), wall, zone)
		if zone != "" && !strings.EqualFold(name, zone) {
			return 0, p.at(line).errorf("%s is not what %s calls its time on that day\nGive --zone the place whose time this is", quote(zone), r.zone)
		}
	case zone != "":
		return 0, p.at(line).errorf("the zone %s is unknown or has several meanings\nSay which is meant, as in --zone Europe/London", quote(zone))
	default:
		p.dates.recordKind(unzoned, line)
	}
	return float64(wall.Unix()-int64(offset)) + float64(wall.Nanosecond())/1e9, nil
}

// localZone returns the abbreviation and the offset that --zone had at a local time. When the
// clocks go back, one hour occurs twice. In that hour it returns the zone that the file states, or
// else the earlier one.
func (r *reader) localZone(at location, wall time.Time, stated string) (name string, offset int) {
	name, offset = wall.Add(-24 * time.Hour).In(r.zone).Zone()
	laterName, later := wall.Add(24 * time.Hour).In(r.zone).Zone()
	fits := func(offset int) bool {
		_, actual := wall.Add(-time.Duration(offset) * time.Second).In(r.zone).Zone()
		return actual == offset
	}
	switch {
	case offset == later:
	case !fits(offset) && fits(later), strings.EqualFold(stated, laterName):
		return laterName, later
	case fits(offset) == fits(later) && stated == "":
		r.notes.count("times in the hour when the clocks changed, read as before the change", at)
	}
	return name, offset
}
