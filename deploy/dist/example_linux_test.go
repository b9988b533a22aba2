package main

import (
	"crypto/rand"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"broadside/certs"
	"broadside/internal/config"
	"broadside/internal/test/must"
)

var (
	commentedOut = regexp.MustCompile(`(?m)^#(\w+ = |\[)`)
	setting      = regexp.MustCompile(`(?m)^(\[\w+\]$|\w+ =)`)
)

func TestExampleHasEveryKeyWithItsDefault(t *testing.T) {
	example, err := os.ReadFile("../broadside.toml")
	must.NoError(t, err)
	load := func(text string) (*config.Config, error) {
		path := filepath.Join(t.TempDir(), "broadside.toml")
		must.NoError(t, os.WriteFile(path, []byte(text), 0o644))
		return config.Load(path)
	}
	if _, err := load(string(example)); err == nil {
		t.Error("the example would claim a card before anyone has filled it in")
	}

	ca, err := certs.NewCA(rand.Reader)
	must.NoError(t, err)
	filled := strings.Replace(string(example), "<the line in ca.pub>", ca.Authority().String(), 1)
	defaults, err := load(filled)
	must.NoError(t, err)
	uncommented := commentedOut.ReplaceAllString(filled, "$1")
	shown, err := load(uncommented)
	must.NoError(t, err)
	if wrong := config.Differences(defaults, shown); len(wrong) > 0 {
		t.Errorf("the example does not show the default of %v", wrong)
	}
	has := keys(uncommented)
	for key := range keys(defaults.String()) {
		if !has[key] {
			t.Errorf("deploy/broadside.toml lacks %s", key)
		}
	}
}

func keys(file string) map[string]bool {
	all, section := map[string]bool{}, ""
	for _, match := range setting.FindAllString(file, -1) {
		if key, ok := strings.CutSuffix(match, " ="); ok {
			all[section+key] = true
		} else {
			section = match + " "
		}
	}
	return all
}
