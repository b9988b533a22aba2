package config

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
)

const (
	maxSize = 1e15
	// minUnitlessSize is the smallest number that is accepted as bytes without a unit. A user
	// who writes a smaller number probably means another unit.
	minUnitlessSize = 10_000
)

var (
	sizeSyntax = regexp.MustCompile(`^(\d+(?:\.\d+)?)[\s\x{a0}\x{202f}]*(?:b|([kmgt])(i?)b?)$`)
	// maybeThousands matches an ambiguous number: in much of the world, 1.500 means fifteen
	// hundred.
	maybeThousands = regexp.MustCompile(`^[1-9]\d{0,2}\.\d{3}$`)
)

// ParseSize parses a size such as "1.5 GB", by the same rules as the configuration file.
func ParseSize(text string) (uint64, error) {
	bytes, _, err := value{data: text}.size("")
	return bytes, err
}

// size parses v as a number of bytes. keyword is a word that the setting accepts instead of a
// size, such as "auto", or is empty. isKeyword reports whether v is that word.
func (v value) size(keyword string) (bytes uint64, isKeyword bool, err error) {
	text, err := v.trimmedText()
	if number, isNumber := v.data.(int64); isNumber {
		text, err = strconv.FormatInt(number, 10), nil
	}
	text = strings.ToLower(text)
	if number, parseErr := strconv.ParseUint(text, 10, 64); parseErr == nil {
		if number > 0 && number < minUnitlessSize {
			return 0, false, fmt.Errorf(`needs a unit, as in "%d MB" or "%[1]d GB"`, number)
		}
		text += "b"
	}
	switch parts := sizeSyntax.FindStringSubmatch(text); {
	case err == nil && text == keyword:
		return 0, true, nil
	case strings.Contains(text, ","), parts != nil && maybeThousands.MatchString(parts[1]):
		return 0, false, errors.New(`could mean thousands or a fraction; write "1500 MB" or "1.5 GB"`)
	case keyword == "" && (err != nil || parts == nil):
		return 0, false, errors.New(`must be a size in quotes such as "500 MB" or "1.5 GiB"`)
	case err != nil || parts == nil:
		return 0, false, fmt.Errorf(`must be a size in quotes such as "500 MB" or "1.5 GiB", or %q`, keyword)
	default:
		bytes, err = scale(parts[1], parts[2], parts[3] != "")
		return bytes, false, err
	}
}

func scale(number, prefix string, binary bool) (uint64, error) {
	size, err := strconv.ParseFloat(number, 64)
	base := 1000.0
	if binary {
		base = 1024
	}
	if prefix != "" {
		size *= math.Pow(base, float64(strings.Index("kmgt", prefix)+1))
	}
	if err != nil || size > maxSize {
		return 0, errors.New("is over the limit of 1000 TB")
	}
	return uint64(math.Round(size)), nil
}

// showSize formats a size without rounding, so that it parses back to the same number.
func showSize(bytes uint64) string {
	unit := "B"
	for _, larger := range []string{"kB", "MB", "GB", "TB"} {
		if bytes > 0 && bytes%1000 == 0 {
			bytes, unit = bytes/1000, larger
		}
	}
	return fmt.Sprintf("%d %s", bytes, unit)
}
