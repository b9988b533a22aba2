package config

import (
	"fmt"
	"slices"
	"strings"
)

// A name is a key or a section that the file may hold.
type name struct {
	section, text string
	isSection     bool
}

func knownNames() []name {
	var names []name
	for _, s := range settings() {
		section, key, inSection := strings.Cut(s.key, ".")
		if header := (name{text: section, isSection: inSection}); !slices.Contains(names, header) {
			names = append(names, header)
		}
		if inSection {
			names = append(names, name{section: section, text: key})
		}
	}
	return names
}

func (n name) String() string {
	if n.isSection {
		return "[" + n.text + "]"
	}
	return n.text
}

func (n name) home() string {
	if n.section == "" {
		return "at the top of the file, before any [section]"
	}
	return "under [" + n.section + "]"
}

// unknownKey says what was probably meant by text in section.
func unknownKey(section, text string, isTable bool) string {
	what := "unknown key " + joinKey(section, text)
	if isTable {
		what = "unknown section [" + joinKey(section, text) + "]"
	}
	typed := strings.ToLower(shorten(text))
	nearest, edits := nearestName(section, typed)
	switch {
	case edits > max(1, len(typed)/3) && !sharesStem(typed, nearest.text):
		return fmt.Sprintf("%s; allowed here: %s", what, strings.Join(namesIn(section), ", "))
	case nearest.section == section || nearest.isSection:
		return fmt.Sprintf("%s; did you mean %s?", what, nearest)
	case nearest.text == text:
		return fmt.Sprintf("%s; %s belongs %s", what, nearest, nearest.home())
	}
	return fmt.Sprintf("%s; did you mean %s, which belongs %s?", what, nearest, nearest.home())
}

// nearestName prefers, in order: a name one slip away, one with the same stem,
// the fewest edits, and the section that the user wrote in.
func nearestName(section, typed string) (nearest name, edits int) {
	rank := func(n name) []int {
		edits := editDistance(typed, n.text)
		return []int{min(edits, 2), oneIf(!sharesStem(typed, n.text)), edits, oneIf(n.section != section)}
	}
	nearest = slices.MinFunc(knownNames(), func(a, b name) int { return slices.Compare(rank(a), rank(b)) })
	return nearest, editDistance(typed, nearest.text)
}

// sharesStem matches "rate" to "broadcast_rate" and "directory" to "dir".
func sharesStem(typed, known string) bool {
	const stem = 6 // as in subscribe and subscriptions
	if len(typed) >= stem && len(known) >= stem && typed[:stem] == known[:stem] {
		return true
	}
	return len(typed) >= 3 && (strings.Contains(known, typed) || strings.Contains(typed, known))
}

func namesIn(section string) []string {
	var texts []string
	for _, n := range knownNames() {
		if n.section == section {
			texts = append(texts, n.String())
		}
	}
	return texts
}

// editDistance counts insertions, deletions, replacements and swaps of
// neighbouring bytes.
func editDistance(a, b string) int {
	d := make([][]int, len(a)+1)
	for i := range d {
		d[i] = make([]int, len(b)+1)
		for j := range d[i] {
			if i == 0 || j == 0 {
				d[i][j] = i + j
				continue
			}
			d[i][j] = min(d[i-1][j]+1, d[i][j-1]+1, d[i-1][j-1]+oneIf(a[i-1] != b[j-1]))
			if i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1] {
				d[i][j] = min(d[i][j], d[i-2][j-2]+1)
			}
		}
	}
	return d[len(a)][len(b)]
}

func oneIf(cond bool) int {
	if cond {
		return 1
	}
	return 0
}
