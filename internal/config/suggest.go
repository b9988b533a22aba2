package config

import (
	"fmt"
	"slices"
	"strings"
)

// A knownName is a key or a section that the file may hold.
type knownName struct {
	section, text string
	isSection     bool
}

func knownNames() []knownName {
	var names []knownName
	for _, s := range settings() {
		section, key, inSection := strings.Cut(s.key, ".")
		if header := (knownName{text: section, isSection: inSection}); !slices.Contains(names, header) {
			names = append(names, header)
		}
		if inSection {
			names = append(names, knownName{section: section, text: key})
		}
	}
	return names
}

func (n knownName) String() string {
	if n.isSection {
		return "[" + n.text + "]"
	}
	return n.text
}

func (n knownName) whereItBelongs() string {
	if n.section == "" {
		return "at the top of the file, before any [section]"
	}
	return "under [" + n.section + "]"
}

// unknownKey returns the message for an unknown key or section named text, with a suggestion
// of what the user probably meant.
func unknownKey(section, text string, isTable bool) string {
	what := "unknown key " + joinKey(section, text)
	if isTable {
		what = "unknown section [" + joinKey(section, text) + "]"
	}
	typed := strings.ToLower(shorten(text))
	nearest, edits := nearestName(section, typed)
	switch {
	case edits > max(1, len(typed)/3) && !hasCommonStem(typed, nearest.text):
		return fmt.Sprintf("%s; allowed here: %s", what, strings.Join(namesIn(section), ", "))
	case nearest.section == section || nearest.isSection:
		return fmt.Sprintf("%s; did you mean %s?", what, nearest)
	case nearest.text == text:
		return fmt.Sprintf("%s; %s belongs %s", what, nearest, nearest.whereItBelongs())
	}
	return fmt.Sprintf("%s; did you mean %s, which belongs %s?", what, nearest, nearest.whereItBelongs())
}

// nearestName returns the known name that is most like typed, and the edit distance to it. It
// prefers, in this order: a name at most one edit away, a name with the same stem, the fewest
// edits, and a name in the section that the user wrote in.
func nearestName(section, typed string) (nearest knownName, edits int) {
	rank := func(n knownName) []int {
		edits := editDistance(typed, n.text)
		return []int{min(edits, 2), oneIf(!hasCommonStem(typed, n.text)), edits, oneIf(n.section != section)}
	}
	nearest = slices.MinFunc(knownNames(), func(a, b knownName) int { return slices.Compare(rank(a), rank(b)) })
	return nearest, editDistance(typed, nearest.text)
}

// hasCommonStem reports whether two names start alike or one contains the other, as with
// "rate" and "broadcast_rate", or "directory" and "dir".
func hasCommonStem(typed, known string) bool {
	const stem = 6 // the length of the common start of "subscribe" and "subscriptions"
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
