package air_test

import (
	"bufio"
	"errors"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/air/airtest"
)

// startShell starts a script and returns once it has printed a line. The returned output
// reaches EOF only when every process that the script started has ended.
func startShell(t *testing.T, d *air.Device, script string) (*air.Process, io.Reader) {
	t.Helper()
	r, w, err := os.Pipe()
	must.NoError(t, err)
	t.Cleanup(func() { _ = r.Close() })
	must.NoError(t, r.SetDeadline(time.Now().Add(timeout)))
	cmd := exec.Command("sh", "-c", script)
	cmd.Stdout = w
	p, err := d.Start(cmd)
	must.NoError(t, errors.Join(err, w.Close()))
	out := bufio.NewReader(r)
	_, err = out.ReadString('\n')
	must.NoError(t, err)
	return p, out
}

func TestProcessRunsOnItsDevice(t *testing.T) {
	t.Parallel()
	d := airtest.New(t, air.Config{Devices: 2, MTU: map[int]int{1: 1500}}).Device(1)
	var out strings.Builder
	cmd := exec.Command("ip", "link", "show", air.Interface)
	cmd.Stdout = &out
	p, err := d.Start(cmd)
	must.NoError(t, err)
	must.NoError(t, p.Wait())
	if !strings.Contains(out.String(), d.MAC().String()) || !strings.Contains(out.String(), "mtu 1500") {
		t.Errorf("the process saw %q", out.String())
	}
	if _, err := d.Start(exec.Command(filepath.Join(t.TempDir(), "absent"))); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("starting a missing program gave %v", err)
	}
}

func TestSignalAndWait(t *testing.T) {
	t.Parallel()
	d := airtest.New(t, air.Config{Devices: 1}).Device(0)
	p, _ := startShell(t, d, "trap 'exit 7' TERM; sleep 300 & echo ready; wait")
	must.NoError(t, p.Signal(syscall.SIGTERM))
	if exit, ok := errors.AsType[*exec.ExitError](p.Wait()); !ok || exit.ExitCode() != 7 {
		t.Errorf("ended with %v, want status 7", p.Wait())
	}
}

// heldResources lists the namespaces and taps that this process has open, and the
// namespaces that its threads are in.
func heldResources(t *testing.T) []string {
	t.Helper()
	files, err := filepath.Glob("/proc/self/fd/*")
	must.NoError(t, err)
	threads, err := filepath.Glob("/proc/self/task/*/ns/net")
	must.NoError(t, err)
	var targets []string
	for _, link := range append(files, threads...) {
		if target, _ := os.Readlink(link); strings.HasPrefix(target, "net:") || target == "/dev/net/tun" {
			targets = append(targets, target)
		}
	}
	slices.Sort(targets)
	return slices.Compact(targets)
}

// This test is not parallel, because it looks at the whole process.
func TestCloseLeavesNothing(t *testing.T) {
	before := heldResources(t)
	a := airtest.New(t, air.Config{Devices: 2, Rate: 54})
	must.NoError(t, a.SetFaults(air.Faults{Duplicate: 0.5}))
	listener := stations(t, a, 1)[0]
	_, out := startShell(t, a.Device(1), "sleep 300 & echo ready; wait")
	if slices.Equal(heldResources(t), before) {
		t.Fatal("an open rig does not show")
	}

	must.NoError(t, a.Close())
	_, err := io.ReadAll(out)
	must.NoError(t, err)
	if after := heldResources(t); !slices.Equal(after, before) {
		t.Errorf("holding %v, and before the rig %v", after, before)
	}
	if _, _, err := listener.conn.ReadFrom(make([]byte, 1)); !errors.Is(err, syscall.ENETDOWN) {
		t.Errorf("a socket left open got %v, want its radio to go", err)
	}
	_, startErr := a.Device(0).Start(exec.Command("true"))
	doErr := a.Device(0).Do(func() error { _, err := net.Interfaces(); return err })
	if startErr == nil || doErr == nil || a.AllInRange() == nil {
		t.Error("a closed rig still works")
	}
}
