package pattern

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

func TestMatch(t *testing.T) {
	// A file is provider/name, and a provider alone is its catalogue.
	for _, c := range []struct {
		pattern string
		yes, no []string
	}{
		{"*", []string{"maps", "maps/a", "maps/a/b/.c"}, nil},
		{"maps", []string{"maps", "maps/uk/a"}, []string{"maps2", "maps2/a", "fuel/maps"}},
		{"/maps/uk/", []string{"maps", "maps/uk", "maps/uk/a/b"}, []string{"maps/ukraine", "maps/UK/a", "maps/eu/uk"}},
		{"fuel/*.gpx", []string{"fuel", "fuel/a.gpx", "fuel/.gpx"}, []string{"fuel/uk/a.gpx", "fuel/a.gpx.bak", "maps"}},
		{"fuel/**/*.gpx", []string{"fuel/a.gpx", "fuel/uk/n/a.gpx"}, []string{"fuel/uk/a.csv", "maps/a.gpx"}},
		{"**/uk", []string{"maps", "maps/uk", "maps/eu/uk/a"}, []string{"maps/eu"}},
		{"m?ps/[a-c]", []string{"maps", "mops/b"}, []string{"maps/d", "mps"}},
		{"maps/uk [2024].zip", []string{"maps/uk [2024].zip"}, []string{"maps/uk [2025].zip"}},
		{`maps/a\[b`, []string{"maps/a[b"}, []string{"maps/ab"}},
		{"maps/a\u030a.gpx", []string{"maps/\u00e5.gpx"}, []string{"maps/a.gpx"}},
		{"maps/a/b", []string{"maps/a/b"}, []string{"maps/a"}},
	} {
		p, err := Parse(c.pattern)
		if err != nil {
			t.Fatal(err)
		}
		for _, file := range slices.Concat(c.yes, c.no) {
			provider, name, _ := strings.Cut(file, "/")
			if got := p.Match(provider, name); got != slices.Contains(c.yes, file) {
				t.Errorf("%q matches %q: %v", c.pattern, file, got)
			}
		}
	}
}

func TestParseSaysWhatIsWrong(t *testing.T) {
	for text, cause := range map[string]string{
		"":                                 "empty",
		"//":                               "empty",
		"maps//a":                          "part that is empty",
		"maps/../a":                        `".."`,
		"maps/[a":                          "unclosed",
		"maps/a*[":                         "unclosed",
		`maps\uk`:                          "write '/'",
		"Maps/uk":                          "lower-case",
		"maps/\x1b":                        "control character",
		"maps/\xff":                        "UTF-8",
		"maps/" + strings.Repeat("a", 596): "the limit is 600",
		// U+0958 doubles in size when it is normalised.
		"maps/" + strings.Repeat("\u0958", 150): "the limit is 600",
	} {
		if _, err := Parse(text); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%.20q: got %v, want an error with %q", text, err, cause)
		}
	}
}

func parse(t *testing.T, text string) Pattern {
	t.Helper()
	p, err := Parse(text)
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func TestList(t *testing.T) {
	list := List{parse(t, "maps/uk"), parse(t, "fuel")}
	if !list.Match("maps", "uk/a") || !list.Match("fuel", "a") || list.Match("maps", "fr/a") || (List{}).Match("maps", "") {
		t.Error("a list must match what one of its patterns does, and no more")
	}
}

// matchSlowly tries every number of segments for each "**".
func matchSlowly(pattern, segments []string) bool {
	switch {
	case len(pattern) == 0:
		return true
	case pattern[0] == "**":
		return matchSlowly(pattern[1:], segments) || len(segments) > 0 && matchSlowly(pattern, segments[1:])
	}
	return len(segments) > 0 && matchSegment(pattern[0], segments[0]) && matchSlowly(pattern[1:], segments[1:])
}

func TestMatchAgreesWithBacktracking(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	draw := func(least int, from ...string) []string {
		segments := make([]string, least+random.IntN(7))
		for i := range segments {
			segments[i] = from[random.IntN(len(from))]
		}
		return segments
	}
	for range 10_000 {
		p, segments := parse(t, strings.Join(draw(1, "a", "b", "a*", "*", "**"), "/")), draw(2, "a", "b", "ab")
		got := p.Match(segments[0], strings.Join(segments[1:], "/"))
		if got != matchSlowly(p.segments, segments) {
			t.Fatalf("%q matches %q: %v", p, segments, got)
		}
		if got && !p.Match(segments[0], "") {
			t.Fatalf("%q matches %q, but not the catalogue that names it", p, segments)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add("fuel/**/[a-c]*.gpx", "uk/a.gpx")
	f.Add("/*/a\u030a/", "\u00e5")
	f.Fuzz(func(t *testing.T, text, name string) {
		p, err := Parse(text)
		if err != nil {
			return
		}
		again, err := Parse(p.String())
		if err != nil || again.String() != p.String() || again.Match("fuel", name) != p.Match("fuel", name) {
			t.Errorf("%q is stored as %q, which reads back as %q, %v", text, p, again, err)
		}
	})
}
