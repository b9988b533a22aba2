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
	// leastBare is the smallest number that is taken for bytes. Whoever writes a
	// smaller one has another unit in mind.
	leastBare = 10_000
)

var (
	sizeForm = regexp.MustCompile(`^(\d+(?:\.\d+)?)[\s\x{a0}\x{202f}]*(?:b|([kmgt])(i?)b?)$`)
	// 1.500 is fifteen hundred in much of the world.
	maybeThousands = regexp.MustCompile(`^[1-9]\d{0,2}\.\d{3}$`)
)

// ParseSize reads a size as the file's keys take it.
func ParseSize(text string) (uint64, error) {
	bytes, _, err := value{data: text}.size("")
	return bytes, err
}

// size returns a number of bytes. word is the setting's one other value, or empty.
func (v value) size(word string) (bytes uint64, isWord bool, err error) {
	text, err := v.word()
	if number, bare := v.data.(int64); bare {
		text, err = strconv.FormatInt(number, 10), nil
	}
	text = strings.ToLower(text)
	if number, notBare := strconv.ParseUint(text, 10, 64); notBare == nil {
		if number > 0 && number < leastBare {
			return 0, false, fmt.Errorf(`needs a unit, as in "%d MB" or "%[1]d GB"`, number)
		}
		text += "b"
	}
	switch parts := sizeForm.FindStringSubmatch(text); {
	case err == nil && text == word:
		return 0, true, nil
	case strings.Contains(text, ","), parts != nil && maybeThousands.MatchString(parts[1]):
		return 0, false, errors.New(`could mean thousands or a fraction; write "1500 MB" or "1.5 GB"`)
	case word == "" && (err != nil || parts == nil):
		return 0, false, errors.New(`must be a size in quotes such as "500 MB" or "1.5 GiB"`)
	case err != nil || parts == nil:
		return 0, false, fmt.Errorf(`must be a size in quotes such as "500 MB" or "1.5 GiB", or %q`, word)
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

// showSize is exact, so that it reads back as the same number.
func showSize(bytes uint64) string {
	unit := "B"
	for _, larger := range []string{"kB", "MB", "GB", "TB"} {
		if bytes > 0 && bytes%1000 == 0 {
			bytes, unit = bytes/1000, larger
		}
	}
	return fmt.Sprintf("%d %s", bytes, unit)
}
