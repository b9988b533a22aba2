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

// patience only turns a hang into a failure.
const patience = time.Minute

// programs builds both the first time that a test needs one, and returns their folder.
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

// A site is a folder in which commands are run.
type site struct {
	t   *testing.T
	dir string
	// release is the folder of fixtures that it was unpacked from.
	release string
}

func newSite(t *testing.T) site {
	dir := must.Get(os.MkdirTemp("", "site")) // t.TempDir's name is too long for a socket's
	t.Cleanup(func() { must.NoError(t, os.RemoveAll(dir)) })
	return site{t: t, dir: dir}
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
func eachRelease(t *testing.T, test func(*testing.T, site)) {
	for _, release := range releases(t) {
		t.Run(filepath.Base(release), func(t *testing.T) {
			s := newSite(t)
			s.release = release
			must.NoError(t, unpack(filepath.Join(release, diskFile), s.dir))
			test(t, s)
		})
	}
}

// frozen returns a fixture that lies beside the archive.
func (s site) frozen(name string) []byte {
	return must.Get(os.ReadFile(filepath.Join(s.release, name)))
}

// command takes a line whose words have no spaces.
func (s site) command(ctx context.Context, line string) *exec.Cmd {
	s.t.Helper()
	built, err := programs()
	must.NoError(s.t, err)
	words := strings.Fields(line)
	cmd := exec.CommandContext(ctx, filepath.Join(built, words[0]), words[1:]...)
	cmd.Dir = s.dir
	return cmd
}

func (s site) try(line string) (stdout []byte, stderr string, status int) {
	s.t.Helper()
	_, _ = programs() // before the clock starts; command reports the error
	ctx, cancel := context.WithTimeout(s.t.Context(), patience)
	defer cancel()
	var out, complaints bytes.Buffer
	cmd := s.command(ctx, line)
	cmd.Stdout, cmd.Stderr = &out, &complaints
	if err := cmd.Run(); cmd.ProcessState == nil {
		s.t.Fatal(err)
	}
	return out.Bytes(), complaints.String(), cmd.ProcessState.ExitCode()
}

// run returns the output of a command that must succeed.
func (s site) run(line string) []byte {
	s.t.Helper()
	stdout, stderr, status := s.try(line)
	if status != 0 {
		s.t.Fatalf("%s: exit status %d\n%s%s", line, status, stdout, stderr)
	}
	return stdout
}

// refuse returns the complaint of a command that must fail.
func (s site) refuse(line string) string {
	s.t.Helper()
	stdout, stderr, status := s.try(line)
	if status != 1 {
		s.t.Fatalf("%s: exit status %d, want 1\n%s%s", line, status, stdout, stderr)
	}
	return stderr
}

func (s site) path(name string) string { return filepath.Join(s.dir, name) }

func (s site) read(name string) []byte {
	s.t.Helper()
	content, err := os.ReadFile(s.path(name))
	must.NoError(s.t, err)
	return content
}

func (s site) write(name string, content []byte) {
	s.t.Helper()
	must.NoError(s.t, os.MkdirAll(filepath.Dir(s.path(name)), 0o755))
	must.NoError(s.t, os.WriteFile(s.path(name), content, 0o644))
}

func (s site) remove(names ...string) {
	s.t.Helper()
	for _, name := range names {
		must.Get(os.Lstat(s.path(name)))
		must.NoError(s.t, os.RemoveAll(s.path(name)))
	}
}

func (s site) has(name string) bool {
	_, err := os.Lstat(s.path(name))
	return err == nil
}

// tree returns the content of each file below dir, by its path from there.
func (s site) tree(dir string) map[string][]byte {
	s.t.Helper()
	files := map[string][]byte{}
	must.NoError(s.t, fs.WalkDir(os.DirFS(s.path(dir)), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			files[name] = s.read(filepath.Join(dir, name))
		}
		return err
	}))
	return files
}

// configure writes NAME.toml, for a device whose store is NAME and that has no card.
// More keys can be appended to it.
func (s site) configure(name string, subscribe ...string) {
	s.write(name+".toml", fmt.Appendf(nil,
		"trust = [%q]\nsubscribe = [\"%s\"]\nstore.dir = %q\nstore.reserve = 0\nstatus.socket = \"%[3]s.sock\"\nradio.mode = \"none\"\nradio.interface = %q\n",
		bytes.TrimSpace(s.read(caDir+"/ca.pub")), strings.Join(subscribe, `", "`), name, noInterface))
}

// eventually fails the test unless done comes to hold.
func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for giveUp := time.Now().Add(patience); !done(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(giveUp) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}
