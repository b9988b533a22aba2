package hook

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"broadside/internal/test/must"
)

func readFile(t *testing.T, parts ...string) string {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(parts...))
	must.NoError(t, err)
	return string(data)
}

// firstFormat is a run log as released devices have written it. It must stay readable.
const firstFormat = "broadside told 1\n" +
	"0100000000000000 maps/a b\n0100000000000000 maps/gone\n0200000000000000 maps/a b\n- maps/gone\n"

func TestRunLogSurvivesDamage(t *testing.T) {
	const kept, next = "broadside told 1\n0200000000000000 maps/a b\n", "0300000000000000 maps/c\n"
	for name, c := range map[string]struct{ before, after string }{
		"intact":     {firstFormat, firstFormat + next},
		"cut short":  {firstFormat + "0400000000000000 maps/a", kept + next},
		"zeroed":     {firstFormat + "\x00\x00\x00\n", kept + next},
		"a bad name": {firstFormat + "0400000000000000 maps/../../x\n", kept + next},
		"no header":  {"\x00\x00", runLogHeader + next},
		"later":      {"broadside told 2\nnew", "broadside told 2\nnew"},
	} {
		r := runLog{store: t.TempDir()}
		must.NoError(t, os.WriteFile(filepath.Join(r.store, runLogFile), []byte(c.before), 0o644))
		err := r.add("maps/c", "0300000000000000")
		if got := readFile(t, r.store, runLogFile); got != c.after || (err != nil) != (name == "later") {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
}

func TestRunLogStaysSmall(t *testing.T) {
	r := runLog{store: t.TempDir()}
	file := "maps/" + strings.Repeat("x", 250)
	for version := range 1000 {
		must.NoError(t, r.add(file, fmt.Sprintf("%016d", version)))
	}
	digests, size, err := r.read()
	if digests[file] != "0000000000000999" || size == 0 || size > runLogSlack+1000 {
		t.Errorf("%d bytes say %v, %v", size, digests, err)
	}
}

func FuzzParseRunLog(f *testing.F) {
	f.Add(firstFormat)
	f.Fuzz(func(t *testing.T, text string) {
		digests, _, _ := parseRunLog(text)
		if again, size, err := parseRunLog(string(formatRunLog(digests))); err != nil || size == 0 || !maps.Equal(digests, again) {
			t.Fatalf("%v is read back as %v, %v", digests, again, err)
		}
	})
}
