package main

import (
	"bufio"
	"bytes"
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/air/airtest"
	"broadside/internal/test/rig/need"
	"broadside/internal/test/rig/testbed"
)

// testTimeout is generous, because its only purpose is to turn a hang into a failure.
const testTimeout = 2 * time.Minute

// overlayRootScript changes the root to a copy of this system, whose changes are kept in
// memory. The copy's /run is empty, so nothing in it can reach a service of the real system.
const overlayRootScript = `
mount -t tmpfs tmpfs "$1"; cd "$1"; mkdir upper work root
mount -t overlay -o lowerdir=/,upperdir=upper,workdir=work overlay root
for dir in run boot media; do mkdir -p root/$dir; mount -t tmpfs -o mode=755 tmpfs root/$dir; done
for dir in /dev /proc /sys "$2"; do mkdir -p "root$dir"; mount --rbind "$dir" "root$dir"; done
cd root; mkdir .old; pivot_root . .old; umount -l /.old
rm -rf /etc/broadside /var/lib/broadside
rm -f /var/lib/man-db/auto-update # indexing the manual takes seconds
echo ready; exec sleep infinity`

// A machine is a throw-away Debian system with a radio, and without systemd running.
type machine struct {
	t     *testing.T
	radio *air.Device
	pid   string // the id of a process that keeps the machine's namespaces alive
}

func newMachine(t *testing.T, radio *air.Device) *machine {
	t.Helper()
	need.Tools(t, "dpkg", "unshare", "nsenter", "setpriv", "curl", "systemd-sysusers")
	cmd := exec.Command("unshare", "--mount", "--propagation=private", "sh", "-ec", overlayRootScript, "sh", tempDir(t), commonDir)
	outputReader, outputWriter, err := os.Pipe()
	must.NoError(t, err)
	defer outputReader.Close()
	cmd.Stdout, cmd.Stderr = outputWriter, outputWriter
	holder, err := radio.Start(cmd)
	must.NoError(t, err)
	t.Cleanup(holder.Kill)
	must.NoError(t, outputWriter.Close())
	if line, _ := bufio.NewReader(outputReader).ReadString('\n'); line != "ready\n" {
		t.Fatalf("make a copy of the system: %s", line)
	}
	return &machine{t, radio, strconv.Itoa(holder.Pid())}
}

// installedMachine returns a single machine on which the package is installed.
func installedMachine(t *testing.T) *machine {
	t.Helper()
	m := newMachine(t, airtest.New(t, air.Config{Devices: 1, Rate: air.Unshaped}).Device(0))
	m.run(`dpkg --install "$1"`, checkoutDeb(t))
	return m
}

func (m *machine) command(script string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(m.t.Context(), "nsenter", append([]string{"--target", m.pid, "--mount", "--net", "sh", "-ec", script, "sh"}, args...)...)
	cmd.Env = []string{"PATH=/usr/sbin:/usr/bin:/sbin:/bin"}
	return cmd
}

func (m *machine) run(script string, args ...string) string {
	m.t.Helper()
	return mustRun(m.t, m.command(script, args...))
}

// mustFail runs a script, requires that it exits with status 1, and returns its output.
func (m *machine) mustFail(script string, args ...string) string {
	m.t.Helper()
	cmd := m.command(script, args...)
	out, err := cmd.CombinedOutput()
	if cmd.ProcessState.ExitCode() != 1 {
		m.t.Fatalf("%s: got %v, want exit status 1\n%s", script, err, out)
	}
	return string(out)
}

// await runs a script until it succeeds.
func (m *machine) await(script string, args ...string) {
	m.t.Helper()
	for deadline := time.Now().Add(testTimeout); time.Now().Before(deadline); time.Sleep(50 * time.Millisecond) {
		if m.command(script, args...).Run() == nil {
			return
		}
	}
	m.run(script, args...)
}

func (m *machine) write(path, text string) {
	m.t.Helper()
	m.run(`mkdir -p "${1%/*}"; printf %s "$2" >"$1"`, path, text)
}

// start does by hand what broadside.service does, and returns the daemon.
func (m *machine) start() *air.Process {
	m.t.Helper()
	m.run(`broadside service prepare; install -d -o broadside -g broadside /var/lib/broadside /run/broadside`)
	var log bytes.Buffer
	cmd := m.command(`exec setpriv --reuid=broadside --regid=broadside --clear-groups --no-new-privs \
		--inh-caps=+net_raw,+net_admin --ambient-caps=+net_raw,+net_admin broadside run`)
	cmd.Stderr = &log
	daemon, err := m.radio.Start(cmd)
	must.NoError(m.t, err)
	m.t.Cleanup(func() {
		daemon.Kill()
		if m.t.Failed() {
			m.t.Log(log.String())
		}
	})
	m.await(`broadside status`)
	return daemon
}

func (m *machine) stop(daemon *air.Process) {
	m.t.Helper()
	must.NoError(m.t, daemon.Signal(syscall.SIGTERM))
	must.NoError(m.t, daemon.Wait())
	m.run(`broadside service release`)
}

// A publisher has signed one folder of files as the provider "maps".
type publisher struct {
	ca    *testbed.CA
	maps  *testbed.Provider
	files string
}

func publish(ctx context.Context, t *testing.T, program testbed.Program) publisher {
	t.Helper()
	p := publisher{files: tempDir(t)}
	must.NoError(t, os.Chmod(p.files, 0o755))
	must.NoError(t, os.WriteFile(filepath.Join(p.files, "roads.txt"), []byte(strings.Repeat("A1 M25 ", 50_000)), 0o644))
	var err error
	p.ca, err = program.NewCA(ctx, tempDir(t))
	must.NoError(t, err)
	p.maps, err = p.ca.Issue(ctx, "maps")
	must.NoError(t, err)
	must.NoError(t, p.maps.Publish(ctx, p.files))
	return p
}

// publish makes a publisher with the program that is installed on the machine.
func (m *machine) publish() publisher {
	m.t.Helper()
	wrapper := filepath.Join(tempDir(m.t), "broadside")
	m.run(`printf '#!/bin/sh\nexec nsenter --target %s --mount /usr/bin/broadside "$@"\n' "$2" >"$1"; chmod +x "$1"`, wrapper, m.pid)
	return publish(m.t.Context(), m.t, testbed.Program(wrapper))
}

// config returns the installed example configuration, filled in to trust p and to use a veth
// interface as the radio.
func (m *machine) config(p publisher) string {
	m.t.Helper()
	return strings.NewReplacer("<the line in ca.pub>", p.ca.Trust, `#mode = "ibss"`, `mode = "none"`).Replace(m.run(`cat /usr/share/broadside/broadside.toml`))
}
