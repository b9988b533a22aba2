package config

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestManualListsEveryKey(t *testing.T) {
	manual, err := os.ReadFile("../../docs/reference/configuration.md")
	if err != nil {
		t.Fatal(err)
	}
	var pages []byte
	names, _ := filepath.Glob("../../docs/*/*.md") // the pattern is well formed
	for _, name := range names {
		page, _ := os.ReadFile(name) // a row that is not read is missed below
		pages = append(pages, page...)
	}
	for _, s := range settings() {
		if !strings.Contains(string(pages), "| `"+s.key+"` |") {
			t.Errorf("no row for %s", s.key)
		}
	}
	_, example, _ := strings.Cut(string(manual), "```toml\n")
	example, _, _ = strings.Cut(example, "```")
	mustLoad(t, save(t, strings.ReplaceAll(example, "<the line in ca.pub>", authority(t).String())))
}
