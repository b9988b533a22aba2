package repo

import "testing"

func FuzzExclusion(f *testing.F) {
	f.Add("*.tmp", "uk/a.tmp")
	f.Add("drafts/", "drafts")
	f.Add("/uk/**/[a-c]?.bak", "uk/x/y/b1.bak")
	f.Fuzz(func(t *testing.T, pattern, name string) {
		e, err := parseExclusion(pattern)
		if err != nil {
			return
		}
		if e.match(name, false) && !e.match(name, true) {
			t.Errorf("%q leaves out the file %q, but not a folder of that name", pattern, name)
		}
	})
}
