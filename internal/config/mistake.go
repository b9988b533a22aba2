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
	maxReported = 10 // mistakes in one error
	maxShown    = 60 // characters of the user's text in a message
)

// A mistake is one thing wrong with the file.
type mistake struct {
	line int // from 1; 0 for something that the file lacks
	text string
}

// report turns mistakes into one error, in the order of the file.
func report(path string, mistakes []mistake) error {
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

// printable escapes whatever a terminal would obey or hide.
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

// shorten cuts the user's text down for a message. A private key, pasted in
// place of the public one, must not reach a log; nor must a password.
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
