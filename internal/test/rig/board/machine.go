package board

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/ssh"

	"broadside/internal/test/rig/child"
)

// timeout bounds every wait. Emulated ARM on a busy host needs minutes to start.
const timeout = 6 * time.Minute

// A Machine is a board that has been switched on.
type Machine struct {
	dir      string
	qemu     *exec.Cmd
	stderr   bytes.Buffer
	requests io.Writer
	answers  *json.Decoder
	off      chan struct{}
	client   *ssh.Client
}

// Start switches the board on, until the end of the test at the latest.
func (b Board) Start(t testing.TB) *Machine {
	t.Helper()
	m := &Machine{dir: t.TempDir(), off: make(chan struct{})}
	args := b.command(t, m.dir)
	m.qemu = exec.Command(args[0], args[1:]...)
	m.qemu.Stderr = &m.stderr
	child.DieWithParent(m.qemu)
	if err := m.launch(); err != nil {
		t.Fatalf("start QEMU: %v", err)
	}
	t.Cleanup(func() {
		if t.Failed() {
			m.logDiagnostics(t)
		}
		m.CutPower()
	})
	m.ask(t, map[string]any{"execute": "qmp_capabilities"})
	return m
}

func (m *Machine) launch() (err error) {
	if m.requests, err = m.qemu.StdinPipe(); err != nil {
		return err
	}
	answers, err := m.qemu.StdoutPipe()
	if err != nil {
		return err
	}
	m.answers = json.NewDecoder(answers)
	if err := m.qemu.Start(); err != nil {
		return err
	}
	go func() {
		_ = m.qemu.Wait() // QEMU is usually killed, so its status means nothing.
		close(m.off)
	}()
	return nil
}

// CutPower stops the machine with no warning. What it had not yet given to its
// card is lost.
func (m *Machine) CutPower() {
	_ = m.qemu.Process.Kill() // The machine may be off already.
	<-m.off
	if m.client != nil {
		_ = m.client.Close()
		m.client = nil
	}
}

// AwaitRestart waits until the machine restarts or switches off, and leaves it off.
func (m *Machine) AwaitRestart(t testing.TB) {
	t.Helper()
	select {
	case <-m.off:
		m.CutPower()
	case <-time.After(timeout):
		t.Fatal("the machine did not restart")
	}
}

// AwaitConsole waits until the serial console has shown text.
func (m *Machine) AwaitConsole(t testing.TB, text string) {
	t.Helper()
	m.poll(t, 20*time.Millisecond, func() error {
		if !strings.Contains(m.console(), text) {
			return fmt.Errorf("the console has not shown %q", text)
		}
		return nil
	})
}

// PlugStick puts in a USB stick that holds the given disk image.
func (m *Machine) PlugStick(t testing.TB, image string) {
	t.Helper()
	if said := m.monitor(t, "drive_add 0 "+drive("plugged", image)) + m.monitor(t, "device_add usb-storage,drive=plugged"); said != "OK" {
		t.Fatalf("plug in the stick: %s", said)
	}
}

// poll calls try until it succeeds, for as long as the machine is on.
func (m *Machine) poll(t testing.TB, pause time.Duration, try func() error) {
	t.Helper()
	deadline := time.Now().Add(timeout)
	for err := try(); err != nil; err = try() {
		select {
		case <-m.off:
			t.Fatalf("the machine went off: %v\n%s", err, &m.stderr)
		case <-time.After(pause):
		}
		if time.Now().After(deadline) {
			t.Fatalf("after %v: %v", timeout, err)
		}
	}
}

// monitor runs a command of QEMU's human monitor.
func (m *Machine) monitor(t testing.TB, command string) string {
	t.Helper()
	answer := m.ask(t, map[string]any{"execute": "human-monitor-command", "arguments": map[string]string{"command-line": command}})
	return strings.TrimSpace(fmt.Sprint(answer))
}

// ask makes a request in QEMU's machine protocol (QMP), and skips its greeting and events.
func (m *Machine) ask(t testing.TB, request any) any {
	t.Helper()
	err := json.NewEncoder(m.requests).Encode(request)
	for err == nil {
		var answer struct{ Return, Error any }
		err = m.answers.Decode(&answer)
		if answer.Return != nil {
			return answer.Return
		} else if answer.Error != nil {
			err = fmt.Errorf("%v", answer.Error)
		}
	}
	m.CutPower()
	t.Fatalf("ask QEMU %v: %v\n%s", request, err, &m.stderr)
	return nil
}

func (m *Machine) console() string {
	text, _ := os.ReadFile(filepath.Join(m.dir, "console")) // QEMU may not have got that far
	return string(text)
}

func (m *Machine) logDiagnostics(t testing.TB) {
	t.Logf("console:\n%s", m.console())
	if m.client != nil {
		journal, _ := m.run("journalctl --no-hostname --output=short-monotonic --lines=300", nil)
		t.Logf("journal:\n%s", journal)
	}
}
