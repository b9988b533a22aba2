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

// shared lasts for all the tests. Every machine sees it under the same path.
var shared string

func TestMain(m *testing.M) {
	var err error
	if shared, err = os.MkdirTemp("", "dist"); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	defer os.RemoveAll(shared) //nolint:errcheck // no test is left to fail
	m.Run()
}

// folder is t.TempDir within shared.
func folder(t *testing.T) string {
	t.Helper()
	dir, err := os.MkdirTemp(shared, "")
	must.NoError(t, err)
	return dir
}

// succeed returns what cmd prints, on either stream.
func succeed(t *testing.T, cmd *exec.Cmd) string {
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

func contains(t *testing.T, text string, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if !strings.Contains(text, phrase) {
			t.Errorf("%q is missing from:\n%s", phrase, text)
		}
	}
}

// makeDeb runs `make deb` in source, after a line of shell, and returns the package.
func makeDeb(t *testing.T, source, before string, variables ...string) string {
	t.Helper()
	need.Tools(t, "make", "git", "dpkg-deb")
	out := folder(t)
	cmd := shell(t, before+"\n"+`make deb ARCH="$(dpkg --print-architecture)" "$@"`, append(variables, "DIST="+out)...)
	cmd.Dir = source
	succeed(t, cmd)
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
