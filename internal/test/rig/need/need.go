// Package need gives a test what it requires from the machine, or says why
// the test cannot run. Only tests may import it.
package need

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"broadside/internal/base/osfile"
	"broadside/internal/test/must"
)

// Root stops the test unless it runs as root on Linux, and without -short.
func Root(t testing.TB) {
	t.Helper()
	NotShort(t, "needs root")
	if runtime.GOOS != "linux" || os.Geteuid() != 0 {
		lack(t, "root on Linux")
	}
}

// NotShort skips the test under -short, which "make quick" sets. The reason says what the
// test needs or does.
func NotShort(t testing.TB, reason string) {
	t.Helper()
	if testing.Short() {
		t.Skipf("not run: %s, and -short is set", reason)
	}
}

// Tools stops the test unless every named program is on the PATH.
func Tools(t testing.TB, names ...string) {
	t.Helper()
	for _, name := range names {
		if _, err := exec.LookPath(name); err != nil {
			lack(t, "the program "+name)
		}
	}
}

// lack skips the test. In CI it fails the test instead, because a skip there would hide an
// untested promise.
func lack(t testing.TB, what string) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatalf("CI must provide %s", what)
	}
	t.Skipf("not run: needs %s", what)
}

// MemoryDir is t.TempDir on a file system in memory, if there is one with room. It is for
// simulations, which would otherwise spend most of their time waiting for the disk to flush.
func MemoryDir(t testing.TB) string {
	const memory, room = "/dev/shm", 1 << 30
	if free, _, _ := osfile.DiskSpace(memory); free < room {
		return t.TempDir()
	}
	parent, err := os.MkdirTemp(memory, "broadside")
	if err != nil {
		return t.TempDir()
	}
	t.Cleanup(func() { must.NoError(t, os.RemoveAll(parent)) })
	return must.Get(os.MkdirTemp(parent, ""))
}

// Shared returns the path of name in the folder of outside data that may lie
// beside the checkout, and skips the test if it is not there.
func Shared(t testing.TB, name string) string {
	t.Helper()
	path := filepath.Join(filepath.Dir(ModuleRoot(t)), "shared", name)
	if _, err := os.Stat(path); err != nil {
		t.Skipf("not run: needs ../shared/%s", name)
	}
	return path
}

// ModuleRoot returns the folder that holds go.mod.
func ModuleRoot(t testing.TB) string {
	t.Helper()
	out, err := exec.CommandContext(t.Context(), "go", "env", "GOMOD").Output()
	if err != nil {
		t.Fatalf("find go.mod: %v", err)
	}
	return filepath.Dir(strings.TrimSpace(string(out)))
}

// Binary builds the static broadside command, with env (such as GOARCH=arm)
// added to the environment, and returns its path.
func Binary(t testing.TB, env ...string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "broadside")
	cmd := exec.CommandContext(t.Context(), "go", "build", "-o", path, "./cmd/broadside")
	cmd.Dir = ModuleRoot(t)
	cmd.Env = append(append(os.Environ(), "CGO_ENABLED=0"), env...)
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("build broadside: %v\n%s", err, out)
	}
	return path
}

// Chromium returns a headless browser with a profile of its own, which can look up no name.
func Chromium(ctx context.Context, t testing.TB, args ...string) *exec.Cmd {
	t.Helper()
	Tools(t, "chromium")
	profile, err := os.MkdirTemp("", "chromium")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(profile) }) // The browser's child processes may still be writing.
	flags := []string{
		"--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-component-update",
		"--disable-sync", "--user-data-dir=" + profile, "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
	}
	if os.Geteuid() == 0 {
		flags = append(flags, "--no-sandbox")
	}
	cmd := exec.CommandContext(ctx, "chromium", append(flags, args...)...)
	cmd.Env = []string{"HOME=" + filepath.Join(profile, "home"), "PATH=" + os.Getenv("PATH")}
	return cmd
}
