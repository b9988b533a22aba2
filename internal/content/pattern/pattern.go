// Package pattern parses subscriptions and matches them against the names of files. It
// works only on text, and does no I/O.
package pattern

import (
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"

	"broadside/certs"
)

const (
	maxPatternSize = 600
	globCharacters = "*?["
)

// A Pattern is one subscription: a provider, a folder, a file or a glob.
//
// It is compared with provider/name one path segment at a time. A pattern that matches a
// folder also matches everything below it. Within a segment, '*', '?' and '[…]' work as in a
// shell. A segment also matches its own text, so a name with such characters needs no
// escaping. The segment "**" matches any number of segments. Matching is case-sensitive.
type Pattern struct {
	segments []string
	// prefix is the text before the first special character. Every matching name starts
	// with it, so most patterns of a long list can be rejected quickly.
	prefix string
}

// Parse validates and parses a subscription as a user wrote it.
func Parse(text string) (Pattern, error) {
	text = norm.NFC.String(text) // normalise first, so that the size limit also holds for the result of String
	switch {
	case len(text) > maxPatternSize:
		return Pattern{}, fmt.Errorf("the subscription has %d bytes; the limit is %d", len(text), maxPatternSize)
	case !utf8.ValidString(text) || strings.ContainsFunc(text, unicode.IsControl):
		return Pattern{}, fmt.Errorf("subscription %q holds a control character or is not UTF-8", text)
	case strings.Trim(text, "/") == "":
		return Pattern{}, errors.New(`the subscription is empty: give a provider, provider/folder, a file, or "*" for everything`)
	}
	segments := strings.Split(strings.Trim(text, "/"), "/")
	for _, segment := range segments {
		if segment == "" || segment == "." || segment == ".." {
			return Pattern{}, fmt.Errorf(`subscription %q has a part that is empty, "." or ".."`, text)
		}
		if _, err := path.Match(segment, ""); err != nil {
			return Pattern{}, fmt.Errorf(`subscription %q has an unclosed '[' or ends in '\'`, text)
		}
	}
	if strings.Contains(segments[0], `\`) {
		return Pattern{}, fmt.Errorf(`subscription %q: write '/' between folders, not '\'`, text)
	}
	if !strings.ContainsAny(segments[0], globCharacters) {
		if err := certs.CheckProviderName(segments[0]); err != nil {
			return Pattern{}, fmt.Errorf("subscription %q must start with a provider: %w", text, err)
		}
	}
	prefix := strings.Join(segments, "/")
	if i := strings.IndexAny(prefix, globCharacters+`\`); i >= 0 {
		prefix = strings.TrimSuffix(prefix[:i], "/") // drop the '/', because "**" may match zero segments
	}
	return Pattern{segments: segments, prefix: prefix}, nil
}

// String returns the pattern in its normal form.
func (p Pattern) String() string { return strings.Join(p.segments, "/") }

// Match reports whether the pattern matches a provider's file. The empty name stands for
// the catalogue, which matches if any file of that provider could.
func (p Pattern) Match(provider, name string) bool { return List{p}.Match(provider, name) }

// matchSegments reports whether pattern matches the first segments of a path. After a mismatch
// it backtracks only to the latest "**". That is enough to find any match, and keeps the
// worst case quadratic.
func matchSegments(pattern, segments []string) bool {
	p, n, retryP, retryN := 0, 0, -1, 0
	for p < len(pattern) {
		switch {
		case pattern[p] == "**":
			p++
			retryP, retryN = p, n
		case n < len(segments) && matchSegment(pattern[p], segments[n]):
			p, n = p+1, n+1
		case retryP >= 0 && retryN < len(segments):
			retryN++
			p, n = retryP, retryN
		default:
			return false
		}
	}
	return true
}

func matchSegment(pattern, segment string) bool {
	if pattern == segment {
		return true
	}
	ok, _ := path.Match(pattern, segment) // Parse checked the syntax
	return ok
}

// A List holds all the subscriptions of a device.
type List []Pattern

// Match reports whether any pattern in the list matches the file.
func (l List) Match(provider, name string) bool {
	if name == "" {
		return slices.ContainsFunc(l, func(p Pattern) bool { return matchSegment(p.segments[0], provider) })
	}
	full := provider + "/" + name
	segments := slices.AppendSeq(make([]string, 0, 8), strings.SplitSeq(full, "/"))
	for i := range l {
		if strings.HasPrefix(full, l[i].prefix) && matchSegments(l[i].segments, segments) {
			return true
		}
	}
	return false
}

// Has reports whether p is one of the patterns.
func (l List) Has(p Pattern) bool { return slices.ContainsFunc(l, p.equal) }

// Without returns a copy of the list with p removed.
func (l List) Without(p Pattern) List { return slices.DeleteFunc(slices.Clone(l), p.equal) }

func (p Pattern) equal(other Pattern) bool { return slices.Equal(p.segments, other.segments) }

// Union returns the patterns of a, followed by the patterns of b that are not in a.
func Union(a, b List) List {
	return slices.Concat(a, slices.DeleteFunc(slices.Clone(b), a.Has))
}

// Strings returns the patterns in their normal form. The result is never nil.
func (l List) Strings() []string {
	texts := make([]string, len(l))
	for i, p := range l {
		texts[i] = p.String()
	}
	return texts
}
