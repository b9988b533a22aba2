package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"

	"broadside/internal/test/must"
	"broadside/internal/test/rig/need"
)

func TestEachLaterSourceIsAnUpgrade(t *testing.T) {
	need.Tools(t, "git", "dpkg")
	t.Chdir(t.TempDir())
	t.Setenv("SOURCE_DATE_EPOCH", "")
	t.Setenv("GIT_CONFIG_GLOBAL", os.DevNull)
	const commit = `commit() { GIT_COMMITTER_DATE="$1 12:00 +0100" git -c user.name=- -c user.email=a@example.org commit -q --allow-empty -m "$1"; }; `
	last := "0"
	for _, step := range []struct{ script, version string }{
		{"git init -q; commit 2026-01-01", `0\.0\.0\+git20260101110000\.\w{7}`},
		{"commit 2026-01-02", `0\.0\.0\+git20260102110000\.\w{7}`},
		{"git tag v1.2.0-rc1", `1\.2\.0~rc1`},
		{"commit 2026-01-03; git tag v1.2.0", `1\.2\.0`},
		{"commit 2026-01-04; git tag other", `1\.2\.0\+git20260104110000\.\w{7}`},
		{"touch new.go", `1\.2\.0\+git20260104110000\.\w{7}\+dirty`},
	} {
		mustRun(t, shell(t, commit+step.script))
		r, err := newRelease("")
		must.NoError(t, err)
		if !regexp.MustCompile("^" + step.version + "$").MatchString(r.version) {
			t.Errorf("after %q the version is %s", step.script, r.version)
		}
		mustRun(t, exec.Command("dpkg", "--compare-versions", last, "lt", r.version))
		last = r.version
	}
}

func TestSourceWithoutGit(t *testing.T) {
	t.Chdir(t.TempDir())
	must.NoError(t, os.WriteFile("go.mod", nil, 0o644))
	for version, want := range map[string]string{"": "VERSION=1.2.3", "latest": "not a version", "1.0 -X": "not a version"} {
		if _, err := newRelease(version); err == nil {
			t.Errorf("%q was taken", version)
		} else {
			wantPhrases(t, err.Error(), want)
		}
	}
	if r, err := newRelease("v2.0"); err != nil || r.version != "2.0" {
		t.Errorf("got %v, %v", r, err)
	}
}

func TestSizeLimitAndChecksums(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "binary")
	must.NoError(t, os.WriteFile(path, make([]byte, maxBinaryBytes), 0o644))
	must.NoError(t, checkSize(path))
	must.NoError(t, writeChecksums(filepath.Join(dir, "SHA256SUMS"), []string{path}))
	wantPhrases(t, mustRun(t, shell(t, `cd "$1"; sha256sum --check SHA256SUMS`, dir)), "binary: OK")
	must.NoError(t, os.Truncate(path, maxBinaryBytes+1))
	if checkSize(path) == nil {
		t.Error("a binary that is too large was taken")
	}
}
