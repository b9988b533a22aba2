// Package pattern matches subscriptions against the names of files.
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
// It is compared part by part with provider/name, and takes in everything
// below what it matches. Within a part '*', '?' and '[…]' work as in a shell,
// and a part also matches itself, so that a name with such characters needs no
// escape. The part "**" matches any number of parts. Letter case counts.
type Pattern struct {
	parts []string
	// start is the text before the first special character, with which all that
	// matches begins. It spares a long list most of the work.
	start string
}

// Parse checks a subscription as a user wrote it.
func Parse(text string) (Pattern, error) {
	text = norm.NFC.String(text) // first, so that the limit holds for what String returns
	switch {
	case len(text) > maxPatternSize:
		return Pattern{}, fmt.Errorf("the subscription has %d bytes; the limit is %d", len(text), maxPatternSize)
	case !utf8.ValidString(text) || strings.ContainsFunc(text, unicode.IsControl):
		return Pattern{}, fmt.Errorf("subscription %q holds a control character or is not UTF-8", text)
	case strings.Trim(text, "/") == "":
		return Pattern{}, errors.New(`the subscription is empty: give a provider, provider/folder, a file, or "*" for everything`)
	}
	parts := strings.Split(strings.Trim(text, "/"), "/")
	for _, part := range parts {
		if part == "" || part == "." || part == ".." {
			return Pattern{}, fmt.Errorf(`subscription %q has a part that is empty, "." or ".."`, text)
		}
		if _, err := path.Match(part, ""); err != nil {
			return Pattern{}, fmt.Errorf(`subscription %q has an unclosed '[' or ends in '\'`, text)
		}
	}
	if strings.Contains(parts[0], `\`) {
		return Pattern{}, fmt.Errorf(`subscription %q: write '/' between folders, not '\'`, text)
	}
	if !strings.ContainsAny(parts[0], globCharacters) {
		if err := certs.CheckProviderName(parts[0]); err != nil {
			return Pattern{}, fmt.Errorf("subscription %q must start with a provider: %w", text, err)
		}
	}
	start := strings.Join(parts, "/")
	if i := strings.IndexAny(start, globCharacters+`\`); i >= 0 {
		start = strings.TrimSuffix(start[:i], "/") // "**" may stand for no part
	}
	return Pattern{parts: parts, start: start}, nil
}

// String returns the pattern in its normal form.
func (p Pattern) String() string { return strings.Join(p.parts, "/") }

// Match reports whether the pattern takes in a provider's file. The empty name
// is the catalogue, which is wanted if any file of that provider could be.
func (p Pattern) Match(provider, name string) bool { return List{p}.Match(provider, name) }

// matchParts goes back only to the latest "**", which is enough, and keeps the
// work quadratic at worst.
func matchParts(pattern, parts []string) bool {
	p, n, retryP, retryN := 0, 0, -1, 0
	for p < len(pattern) {
		switch {
		case pattern[p] == "**":
			p++
			retryP, retryN = p, n
		case n < len(parts) && matchPart(pattern[p], parts[n]):
			p, n = p+1, n+1
		case retryP >= 0 && retryN < len(parts):
			retryN++
			p, n = retryP, retryN
		default:
			return false
		}
	}
	return true
}

func matchPart(pattern, part string) bool {
	if pattern == part {
		return true
	}
	ok, _ := path.Match(pattern, part) // Parse checked the syntax
	return ok
}

// A List is all that a device subscribes to.
type List []Pattern

// Match reports whether any pattern takes in the file.
func (l List) Match(provider, name string) bool {
	if name == "" {
		return slices.ContainsFunc(l, func(p Pattern) bool { return matchPart(p.parts[0], provider) })
	}
	full := provider + "/" + name
	parts := slices.AppendSeq(make([]string, 0, 8), strings.SplitSeq(full, "/"))
	for i := range l {
		if strings.HasPrefix(full, l[i].start) && matchParts(l[i].parts, parts) {
			return true
		}
	}
	return false
}

// Has reports whether p is one of the patterns.
func (l List) Has(p Pattern) bool { return slices.ContainsFunc(l, p.equal) }

// Without returns a copy of the list less p.
func (l List) Without(p Pattern) List { return slices.DeleteFunc(slices.Clone(l), p.equal) }

func (p Pattern) equal(other Pattern) bool { return slices.Equal(p.parts, other.parts) }

// Union returns a, and then the patterns of b that are not in it.
func Union(a, b List) List {
	return slices.Concat(a, slices.DeleteFunc(slices.Clone(b), a.Has))
}

// Strings returns the patterns in their normal form. It is never nil.
func (l List) Strings() []string {
	texts := make([]string, len(l))
	for i, p := range l {
		texts[i] = p.String()
	}
	return texts
}
