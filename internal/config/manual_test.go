package config

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"broadside/internal/test/must"
)

// keyRow matches a row of the manual's tables of keys, and captures the key and its default.
var keyRow = regexp.MustCompile("(?m)^\\| `([a-z_.]+)` \\| [a-z]+ \\| (.+?) \\| .+ \\|$")

// The configuration page must have one row for each key, with its real default, and no other rows.
func TestManualListsEveryKey(t *testing.T) {
	manual, err := os.ReadFile("../../docs/reference/configuration.md")
	must.NoError(t, err)
	listed := map[string]string{}
	for _, row := range keyRow.FindAllStringSubmatch(string(manual), -1) {
		key := row[1]
		if _, exists := findSetting(key); !exists || listed[key] != "" {
			t.Errorf("%s is not a key, or has two rows", key)
		}
		listed[key] = row[2]
	}
	for _, s := range settings() {
		want := "required"
		if s.example == "" {
			want = "`" + format(s.show(defaults())) + "`"
		}
		if listed[s.key] != want {
			t.Errorf("%s needs a row with the default %s, and has %q", s.key, want, listed[s.key])
		}
	}
	_, example, _ := strings.Cut(string(manual), "```toml\n")
	example, _, _ = strings.Cut(example, "```")
	mustLoad(t, save(t, strings.ReplaceAll(example, "<the line in ca.pub>", authority(t).String())))
}
