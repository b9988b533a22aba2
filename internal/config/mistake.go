package config

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"
)

const (
	maxReported = 10 // the most mistakes that one error lists
	maxShown    = 60 // the most characters of the user's text that a message quotes
)

// A mistake is one thing wrong with the file.
type mistake struct {
	line int // counted from 1; 0 for something that is missing from the file
	text string
}

// mistakesError turns mistakes into one error, in the order of the file.
func mistakesError(path string, mistakes []mistake) error {
	slices.SortStableFunc(mistakes, func(a, b mistake) int { return a.line - b.line })
	var lines []string
	for i, m := range mistakes {
		if i == maxReported {
			lines = append(lines, fmt.Sprintf("%s: and %d more", path, len(mistakes)-i))
			break
		}
		where := path
		if m.line > 0 {
			where += ":" + strconv.Itoa(m.line)
		}
		lines = append(lines, where+": "+printable(m.text))
	}
	return errors.New(strings.Join(lines, "\n"))
}

// printable escapes the characters that a terminal would interpret or not show.
func printable(s string) string {
	var b strings.Builder
	for _, r := range s {
		if unicode.IsPrint(r) {
			b.WriteRune(r)
		} else {
			b.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return b.String()
}

// shorten prepares the user's text for a message. It limits the length and removes secrets, so
// that neither a password nor a private key that was pasted by mistake reaches a log.
func shorten(s string) string {
	const pemHeaderEnd = "KEY-----"
	s = hideSecrets(s)
	if header, _, isKey := strings.Cut(s, pemHeaderEnd); isKey {
		s = header + pemHeaderEnd + "..."
	}
	if runes := []rune(s); len(runes) > maxShown {
		return string(runes[:maxShown]) + "..."
	}
	return s
}
