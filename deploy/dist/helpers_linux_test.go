package main

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"broadside/internal/test/must"
	"broadside/internal/test/rig/need"
)

// commonDir is a temporary folder that all the tests use. Every test machine sees it under the
// same path.
var commonDir string

func TestMain(m *testing.M) {
	var err error
	if commonDir, err = os.MkdirTemp("", "dist"); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	defer os.RemoveAll(commonDir) //nolint:errcheck // no test is left to fail
	m.Run()
}

// tempDir is like t.TempDir, but creates the folder inside commonDir.
func tempDir(t *testing.T) string {
	t.Helper()
	dir, err := os.MkdirTemp(commonDir, "")
	must.NoError(t, err)
	return dir
}

// mustRun runs cmd, fails the test if cmd fails, and returns its standard output and standard
// error.
func mustRun(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, out)
	}
	return string(bytes.TrimSpace(out))
}

func shell(t *testing.T, script string, args ...string) *exec.Cmd {
	return exec.CommandContext(t.Context(), "sh", append([]string{"-ec", script, "sh"}, args...)...)
}

func wantPhrases(t *testing.T, text string, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if !strings.Contains(text, phrase) {
			t.Errorf("%q is missing from:\n%s", phrase, text)
		}
	}
}

// makeDeb runs the shell command before and then `make deb`, in the folder source. It returns
// the path of the package.
func makeDeb(t *testing.T, source, before string, variables ...string) string {
	t.Helper()
	need.Tools(t, "make", "git", "dpkg-deb")
	out := tempDir(t)
	cmd := shell(t, before+"\n"+`make deb ARCH="$(dpkg --print-architecture)" "$@"`, append(variables, "DIST="+out)...)
	cmd.Dir = source
	mustRun(t, cmd)
	debs, err := filepath.Glob(filepath.Join(out, "*.deb"))
	if len(debs) != 1 {
		t.Fatalf("made %q, %v", debs, err)
	}
	return debs[0]
}

var built struct {
	sync.Mutex
	deb string
}

// checkoutDeb builds this checkout's package, once.
func checkoutDeb(t *testing.T) string {
	t.Helper()
	built.Lock()
	defer built.Unlock()
	if built.deb == "" {
		built.deb = makeDeb(t, need.ModuleRoot(t), "")
	}
	return built.deb
}
