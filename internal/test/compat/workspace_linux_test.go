package compat

import (
	"bytes"
	"context"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"broadside/internal/test/must"
)

// timeout is generous. Its only purpose is to turn a hang into a failure.
const timeout = time.Minute

// programs builds broadside and broadside-sim the first time that a test needs one, and
// returns their folder.
var programs func() (string, error)

func TestMain(m *testing.M) {
	dir := must.Get(os.MkdirTemp("", "compat"))
	defer os.RemoveAll(dir) //nolint:errcheck // no test is left to fail
	programs = sync.OnceValues(func() (string, error) {
		if out, err := exec.Command("go", "build", "-o", dir, "broadside/cmd/...").CombinedOutput(); err != nil {
			return "", fmt.Errorf("go build: %w\n%s", err, out)
		}
		return dir, nil
	})
	m.Run()
}

// A workspace is a folder in which commands are run.
type workspace struct {
	t   *testing.T
	dir string
	// release is the folder of fixtures that the workspace was unpacked from.
	release string
}

func newWorkspace(t *testing.T) workspace {
	dir := must.Get(os.MkdirTemp("", "site")) // t.TempDir's path is too long for a socket
	t.Cleanup(func() { must.NoError(t, os.RemoveAll(dir)) })
	return workspace{t: t, dir: dir}
}

// releases returns the folder of each release's fixtures.
func releases(t *testing.T) []string {
	all := must.Get(filepath.Glob("testdata/v[0-9]*"))
	if len(all) == 0 {
		t.Fatal("testdata has the fixtures of no release")
	}
	return all
}

// eachRelease runs a test on a fresh copy of what each release stored.
func eachRelease(t *testing.T, test func(*testing.T, workspace)) {
	for _, release := range releases(t) {
		t.Run(filepath.Base(release), func(t *testing.T) {
			w := newWorkspace(t)
			w.release = release
			must.NoError(t, unpack(filepath.Join(release, diskFile), w.dir))
			test(t, w)
		})
	}
}

// frozen returns a fixture that lies beside the archive.
func (w workspace) frozen(name string) []byte {
	return must.Get(os.ReadFile(filepath.Join(w.release, name)))
}

// command makes a command from a line. The line is split at spaces, so no argument may contain one.
func (w workspace) command(ctx context.Context, line string) *exec.Cmd {
	w.t.Helper()
	built, err := programs()
	must.NoError(w.t, err)
	words := strings.Fields(line)
	cmd := exec.CommandContext(ctx, filepath.Join(built, words[0]), words[1:]...)
	cmd.Dir = w.dir
	return cmd
}

func (w workspace) try(line string) (stdout []byte, stderr string, status int) {
	w.t.Helper()
	_, _ = programs() // build before the timeout starts; command reports any error
	ctx, cancel := context.WithTimeout(w.t.Context(), timeout)
	defer cancel()
	var out, errOut bytes.Buffer
	cmd := w.command(ctx, line)
	cmd.Stdout, cmd.Stderr = &out, &errOut
	runErr := cmd.Run()
	if cmd.ProcessState == nil {
		w.t.Fatal(runErr)
	}
	return out.Bytes(), errOut.String(), cmd.ProcessState.ExitCode()
}

// run returns the output of a command that must succeed.
func (w workspace) run(line string) []byte {
	w.t.Helper()
	stdout, stderr, status := w.try(line)
	if status != 0 {
		w.t.Fatalf("%s: exit status %d\n%s%s", line, status, stdout, stderr)
	}
	return stdout
}

// runFailing returns the stderr of a command that must fail.
func (w workspace) runFailing(line string) string {
	w.t.Helper()
	stdout, stderr, status := w.try(line)
	if status != 1 {
		w.t.Fatalf("%s: exit status %d, want 1\n%s%s", line, status, stdout, stderr)
	}
	return stderr
}

func (w workspace) path(name string) string { return filepath.Join(w.dir, name) }

func (w workspace) read(name string) []byte {
	w.t.Helper()
	content, err := os.ReadFile(w.path(name))
	must.NoError(w.t, err)
	return content
}

func (w workspace) write(name string, content []byte) {
	w.t.Helper()
	must.NoError(w.t, os.MkdirAll(filepath.Dir(w.path(name)), 0o755))
	must.NoError(w.t, os.WriteFile(w.path(name), content, 0o644))
}

func (w workspace) remove(names ...string) {
	w.t.Helper()
	for _, name := range names {
		must.Get(os.Lstat(w.path(name)))
		must.NoError(w.t, os.RemoveAll(w.path(name)))
	}
}

func (w workspace) has(name string) bool {
	_, err := os.Lstat(w.path(name))
	return err == nil
}

// tree returns the content of each file below dir, by its path from there.
func (w workspace) tree(dir string) map[string][]byte {
	w.t.Helper()
	files := map[string][]byte{}
	must.NoError(w.t, fs.WalkDir(os.DirFS(w.path(dir)), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			files[name] = w.read(filepath.Join(dir, name))
		}
		return err
	}))
	return files
}

// configure writes NAME.toml, for a device whose store is NAME and that has no WiFi card.
// More keys can be appended to it.
func (w workspace) configure(name string, subscribe ...string) {
	w.write(name+".toml", fmt.Appendf(nil,
		"trust = [%q]\nsubscribe = [\"%s\"]\nstore.dir = %q\nstore.reserve = 0\nstatus.socket = \"%[3]s.sock\"\nradio.mode = \"none\"\nradio.interface = %q\n",
		bytes.TrimSpace(w.read(caDir+"/ca.pub")), strings.Join(subscribe, `", "`), name, noInterface))
}

// eventually polls until done returns true, and fails the test after timeout.
func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for giveUp := time.Now().Add(timeout); !done(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(giveUp) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}
