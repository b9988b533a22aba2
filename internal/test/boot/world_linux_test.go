package boot

import (
	"crypto/rand"
	"crypto/sha256"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"broadside/internal/test/must"
	"broadside/internal/test/rig/board"
	"broadside/internal/test/rig/need"
	"broadside/internal/test/rig/testbed"
)

var (
	arch     = flag.String("arch", "amd64", "the image to boot: amd64, arm64 or armhf")
	thorough = flag.Bool("thorough", false, "also run the slow cases")
)

// buildDir holds what is built once for all tests.
var buildDir string

func TestMain(m *testing.M) {
	var err error
	if buildDir, err = os.MkdirTemp("", "boottest"); err != nil {
		panic(err)
	}
	m.Run()
	if err := os.RemoveAll(buildDir); err != nil {
		panic(err)
	}
}

func needGuests(t *testing.T) {
	t.Helper()
	need.NotShort(t, "boots a virtual machine")
	if runtime.GOARCH != "amd64" {
		t.Skip("not run: the boot tests are for an amd64 host")
	}
	need.Root(t)
	need.Tools(t, "make", "mmdebstrap", "sfdisk", "mke2fs", "mkfs.vfat", "mcopy", "syslinux", "qemu-system-x86_64")
}

func onlyThorough(t *testing.T) {
	t.Helper()
	if !*thorough {
		t.Skip("not run: slow; make test-image runs it")
	}
}

// steps runs subtests that each depend on the one before, and so stops at the first failure.
type steps struct{ *testing.T }

func (s steps) do(name string, step func(*testing.T)) {
	passed := s.Run(name, step)
	if !passed {
		s.FailNow()
	}
}

// slow is like do, but runs the step only with -thorough.
func (s steps) slow(name string, step func(*testing.T)) {
	if *thorough {
		s.do(name, step)
	}
}

// runOnHost runs a program at the top of the checkout, and returns its stdout.
func runOnHost(t *testing.T, name string, args ...string) string {
	t.Helper()
	var stderr strings.Builder
	cmd := exec.CommandContext(t.Context(), name, args...)
	cmd.Dir, cmd.Stderr = need.ModuleRoot(t), &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s %v: %v\n%s%s", name, args, err, out, &stderr)
	}
	return strings.TrimSpace(string(out))
}

func program(t *testing.T) testbed.Program {
	t.Helper()
	path := filepath.Join(buildDir, "broadside")
	if _, err := os.Stat(path); err != nil {
		_, err = testbed.Build(t.Context(), buildDir)
		must.NoError(t, err)
	}
	return testbed.Program(path)
}

// deb returns the amd64 package.
func deb(t *testing.T) string {
	t.Helper()
	for range 2 {
		if built, _ := filepath.Glob(filepath.Join(buildDir, "broadside_*_amd64.deb")); len(built) > 0 {
			return built[0]
		}
		runOnHost(t, "make", "deb", "ARCH=amd64", "DIST="+buildDir)
	}
	t.Fatal("make deb left no package")
	return ""
}

func writeFiles(t *testing.T, dir string, files map[string]string) {
	t.Helper()
	for name, content := range files {
		path := filepath.Join(dir, name)
		must.NoError(t, os.MkdirAll(filepath.Dir(path), 0o755))
		must.NoError(t, os.WriteFile(path, []byte(content), 0o755))
	}
}

func expect(t *testing.T, what, got, want string) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %q, want %q", what, got, want)
	}
}

func expectIn(t *testing.T, what, got, want string) {
	t.Helper()
	if !strings.Contains(got, want) {
		t.Errorf("%s lacks %q:\n%s", what, want, got)
	}
}

// A publisher has a CA, and makes releases under it.
type publisher struct{ ca *testbed.CA }

func newPublisher(t *testing.T) publisher {
	t.Helper()
	ca, err := program(t).NewCA(t.Context(), t.TempDir())
	must.NoError(t, err)
	return publisher{ca}
}

func (pub publisher) config() string {
	return fmt.Sprintf("trust = [%q]\nsubscribe = [\"*\"]\n", pub.ca.Trust)
}

// A release is one published file. Each release has its own provider.
type release struct {
	repo, path, sum string
	size            uint64
}

func (pub publisher) release(t *testing.T, provider string) release {
	t.Helper()
	return pub.releaseOfSize(t, provider, 200_000)
}

func (pub publisher) releaseOfSize(t *testing.T, provider string, size uint64) release {
	t.Helper()
	content := make([]byte, size)
	_, _ = rand.Read(content) // it never fails
	folder := t.TempDir()
	must.NoError(t, os.WriteFile(filepath.Join(folder, "data.bin"), content, 0o600))
	p, err := pub.ca.Issue(t.Context(), provider)
	must.NoError(t, err)
	must.NoError(t, p.Publish(t.Context(), folder))
	return release{p.Repo, "files/" + provider + "/data.bin", fmt.Sprintf("%x", sha256.Sum256(content)), size}
}

// check returns a script that succeeds if the release is complete in store.
func (r release) check(store string) string {
	return fmt.Sprintf("echo '%s  %s/%s' | sha256sum --check", r.sum, store, r.path)
}

// stick returns the image of a FAT stick that holds the release's repository.
func (r release) stick(t *testing.T) string {
	t.Helper()
	image := filepath.Join(t.TempDir(), "stick.img")
	partition(t, image, 8, "start=1MiB, type=c")
	runOnHost(t, "mkfs.vfat", "--offset=2048", image)
	runOnHost(t, "mcopy", "-s", "-i", image+"@@1M", r.repo, "::repo")
	return image
}

// partition makes an empty disk image, with the partitions that the sfdisk lines describe.
func partition(t *testing.T, image string, mebibytes int64, lines ...string) {
	t.Helper()
	must.NoError(t, os.WriteFile(image, nil, 0o644))
	must.NoError(t, os.Truncate(image, mebibytes<<20))
	cmd := exec.CommandContext(t.Context(), "sfdisk", "--quiet", image)
	cmd.Stdin = strings.NewReader(strings.Join(lines, "\n"))
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("sfdisk: %v\n%s", err, out)
	}
}

// saveLikeNotepad saves a file as older Windows does: with a byte-order mark and CRLF.
func saveLikeNotepad(t *testing.T, card board.Card, name, text string) {
	t.Helper()
	card.Write(t, name, "\ufeff"+strings.ReplaceAll(text, "\n", "\r\n"))
}
