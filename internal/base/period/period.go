// Package period parses and formats lengths of time as people write them, such as "5 min" or
// "7d". It never reads a clock.
package period

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// Day is always 24 hours.
const Day = 24 * time.Hour

const maxPeriod = 3650 * Day

var (
	syntax = regexp.MustCompile(`^(\d{1,9})[\s\x{a0}\x{202f}]*(?:(s)(?:ec(?:ond)?s?)?|(m)(?:in(?:ute)?s?)?|(h)(?:(?:ou)?rs?)?|(d)(?:ays?)?)$`)
	units  = []struct {
		letter string
		length time.Duration
	}{{"s", time.Second}, {"m", time.Minute}, {"h", time.Hour}, {"d", Day}}
)

// Parse takes 0, or a whole number and a unit, such as "90s", "5 min" or "7 Days".
func Parse(text string) (time.Duration, error) {
	if text == "0" {
		return 0, nil
	}
	parts := syntax.FindStringSubmatch(strings.ToLower(text))
	for i, unit := range units {
		if parts == nil || parts[2+i] == "" {
			continue
		}
		count, _ := strconv.Atoi(parts[1]) // This cannot fail: nine digits fit in an int.
		if time.Duration(count) > maxPeriod/unit.length {
			return 0, fmt.Errorf("is over the limit of %s", Format(maxPeriod))
		}
		return time.Duration(count) * unit.length, nil
	}
	return 0, errors.New(`must be a whole number and one unit, such as "30s", "5m", "12h" or "7d"`)
}

// Format writes d in the largest unit that divides it exactly. It drops any fraction of a
// second.
func Format(d time.Duration) string {
	best := units[0]
	for _, unit := range units {
		if d > 0 && d%unit.length == 0 {
			best = unit
		}
	}
	return fmt.Sprintf("%d%s", d/best.length, best.letter)
}
