package config

import (
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
)

var sourceMistakes = []mistakeCase{
	{required + "sources = 'http://a'", ":3: sources = 'http://a':", "square brackets"},
	{required + "sources = [\n'/a',\n'example.org/repo']", ":5: sources = 'example.org/repo':", "https://"},
	{required + "sources = ['ftp://a/b']", ":3: sources = 'ftp://a/b':", "http://"},
	{required + "sources = ['http://a:0']", ":3: sources = 'http://a:0':", "port"},
	{required + "sources = ['~/repo']", ":3: sources = '~/repo':", "not expanded"},
	{required + "sources = [" + strings.Repeat("'/a',", maxSources+1) + "]", ":3: sources:", "at most 16"},
	{required + "source = []", ":3: unknown key source", "did you mean sources?"},
	{required + "poll_interval = 300", ":3: poll_interval = 300:", "unit"},
	{required + "poll_interval = '300'", ":3: poll_interval = '300':", "unit"},
	{required + "poll_interval = '0'", ":3: poll_interval = '0':", "leave out sources"},
}

func TestSources(t *testing.T) {
	path := save(t, withCA(t, required)+`poll_interval = "2 Hours"
sources = [" HTTPS://van:s3cret@example.org/repo/broadside.txt?key=s3cret ", "/media/stick/", "./repo"]`)
	cfg := mustLoad(t, path)
	want := []string{"https://***@example.org/repo?***", "/media/stick", filepath.Join(filepath.Dir(path), "repo")}
	if diff := cmp.Diff(want, toStrings(cfg.Polling.Sources)); diff != "" {
		t.Error(diff)
	}
	if got := cfg.Polling.Sources[0].URL.String(); got != "https://van:s3cret@example.org/repo?key=s3cret" || cfg.Polling.PollInterval != 2*time.Hour {
		t.Errorf("got %s every %v", got, cfg.Polling.PollInterval)
	}
	if strings.Contains(cfg.String(), "s3cret") {
		t.Errorf("the password is shown:\n%s", cfg)
	}
}

func TestMistakesDoNotRepeatPasswords(t *testing.T) {
	for _, line := range []string{
		"sources = 'https://van:s3cret@example.org'",
		"sources = [https://s3cret@example.org]",
		"sources = ['https://van:s3cret/s3cret@example.org']",
		"sources = ['https://van:s3cret%zz@example.org']",
		"sources = ['van:s3cret@example.org']",
		"sources = ['https:/van:s3cret@example.org']",
		"sources = ['ftp://example.org/?s3cret']",
		"sources = ['example.org/?key=s3cret']",
		"sources = ['https://van:s3cret" + strings.Repeat("x", maxShown) + "@example.org'",
	} {
		if got := loadErrors(t, required+line); strings.Contains(got[0], "s3cret") {
			t.Errorf("got %q", got)
		}
	}
}
