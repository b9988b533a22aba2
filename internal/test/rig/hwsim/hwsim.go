// Package hwsim runs a script on Debian's own kernel in QEMU, with virtual WiFi
// radios (mac80211_hwsim) under the real cfg80211 and mac80211. Only tests may
// import it.
//
// The guest has busybox, iw and the regulatory database, and no network but its
// radios. The host needs no root, but does need Debian's apt sources: the first
// use downloads a kernel into broadside/hwsim under [os.UserCacheDir]. Delete
// that folder to move to a newer kernel.
//
//	out := hwsim.Guest{
//		Arch:   hwsim.ARMHF,
//		Radios: 2,
//		Files:  map[string]string{"/bin/broadside": need.Binary(t, hwsim.ARMHF.GoEnv()...)},
//		Script: "broadside version && iw dev",
//	}.MustRun(t)
package hwsim

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"broadside/internal/test/rig/child"
)

// timeout turns a hang of the boot or the script into a failure.
const timeout = 12 * time.Minute

// A Guest is one boot.
type Guest struct {
	Arch Arch
	// Radios appear as wlan0, wlan1 and so on: down, and all in range.
	Radios int
	// Files maps paths in the guest to files or folders on the host. They live
	// in the guest's memory, 1 GiB in all, and are executable.
	Files map[string]string
	// Script is run as root by busybox sh. The guest stops when it ends.
	Script string
}

// A Result is what a script did.
type Result struct {
	Output  string // the script's stdout and stderr
	Status  int    // its exit status
	Console string // the kernel's warnings and the boot's errors
}

// MustRun is Run for a script that must exit with 0. It returns the output.
func (g Guest) MustRun(t testing.TB) string {
	t.Helper()
	r := g.Run(t)
	if r.Status != 0 {
		t.Fatalf("the guest's script exited with %d:\n%s\nconsole:\n%s", r.Status, r.Output, r.Console)
	}
	return r.Output
}

// Run boots the guest and waits for its script. It skips the test under -short
// or if the host lacks a tool, and fails it if the script does not end.
func (g Guest) Run(t testing.TB) Result {
	t.Helper()
	m := g.Arch.machine(t)
	base, err := cached(t.Context(), g.Arch)
	if err != nil {
		t.Fatalf("fetch the %s guest: %v", g.Arch, err)
	}
	work := t.TempDir()
	if err := g.pack(t.Context(), base, work); err != nil {
		t.Fatalf("pack the guest's files: %v", err)
	}
	r, err := g.boot(t.Context(), m, base, work)
	if err != nil {
		t.Fatalf("run the guest: %v\n%s\nconsole:\n%s", err, r.Output, r.Console)
	}
	return r
}

func (g Guest) boot(ctx context.Context, m machine, base, work string) (Result, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	args := append(strings.Fields(m.args+" -m 1024 -nic none -display none -monitor none -no-reboot"+
		" -serial file:console -chardev file,id=out,path=output -device virtconsole,chardev=out -initrd initrd"),
		"-kernel", filepath.Join(base, "vmlinuz"),
		"-append", fmt.Sprintf("console=%s loglevel=5 panic=-1 no_timer_check norandmaps mitigations=off radios=%d", m.console, g.Radios))
	_, err := run(ctx, work, nil, m.qemu, args...)

	r := Result{Output: readText(work, "output"), Console: readText(work, "console")}
	if ctx.Err() != nil {
		return r, fmt.Errorf("the script did not end within %v: %w", timeout, ctx.Err())
	} else if err != nil {
		return r, err
	}
	_, status, _ := strings.Cut(r.Console, exitMark)
	status, _, _ = strings.Cut(status, ";")
	if r.Status, err = strconv.Atoi(status); err != nil {
		return r, fmt.Errorf("the guest stopped before its script ended: %w", err)
	}
	return r, nil
}

// readText returns what QEMU wrote to a file, if it got that far.
func readText(dir, name string) string {
	b, _ := os.ReadFile(filepath.Join(dir, name))
	return strings.ReplaceAll(string(b), "\r\n", "\n")
}

// run returns a program's stdout; its stderr goes into the error.
func run(ctx context.Context, dir string, stdin []byte, name string, args ...string) ([]byte, error) {
	var stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.Dir, cmd.Stdin, cmd.Stderr = dir, bytes.NewReader(stdin), &stderr
	cmd.Env = append(os.Environ(), "LC_ALL=C")
	child.DieWithParent(cmd)
	out, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("%s: %w\n%s", name, err, &stderr)
	}
	return out, nil
}
