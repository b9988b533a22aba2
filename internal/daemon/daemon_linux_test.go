package daemon

import (
	"context"
	"crypto/rand"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"broadside/certs"
	"broadside/internal/base/wake"
	"broadside/internal/mode"
	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/air/airtest"
)

// configVariable is set for the copy of the test that runs in a device's namespace.
const configVariable = "BROADSIDE_TEST_CONFIG"

func TestRadioOutlastsTheModes(t *testing.T) {
	if path := os.Getenv(configVariable); path != "" {
		ctx, stop := context.WithCancel(t.Context())
		defer stop()
		log := slog.New(slog.DiscardHandler)
		if err := Run(ctx, path, log, func(context.Context, Host) Extension { return leaver{mode.NewSupervisor(log), t, stop} }); err != nil {
			t.Fatal(err)
		}
		return
	}
	ca, err := certs.NewCA(rand.Reader)
	if err != nil {
		t.Fatal(err)
	}
	path := filepath.Join(t.TempDir(), "c.toml")
	text := fmt.Appendf(nil, "trust = ['%s']\nsubscribe = []\nstore.dir = 'store'\nstatus.socket = 's'\nradio = {interface = %q, mode = 'none'}", ca.Authority(), air.Interface)
	if err := os.WriteFile(path, text, 0o600); err != nil {
		t.Fatal(err)
	}
	var out strings.Builder
	cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
	cmd.Env, cmd.Stdout, cmd.Stderr = append(os.Environ(), configVariable+"="+path), &out, &out
	child, err := airtest.New(t, air.Config{Devices: 1, Rate: air.Unshaped}).Device(0).Start(cmd)
	if err == nil {
		err = child.Wait()
	}
	if err != nil {
		t.Fatalf("%v\n%s", err, &out)
	}
}

// A leaver stops the daemon as soon as it runs, and takes its leave for ten beacons.
type leaver struct {
	Extension
	t    *testing.T
	stop func()
}

func (l leaver) Run(ctx context.Context) {
	l.stop()
	<-ctx.Done()
	patience, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Minute)
	defer cancel()
	for before := l.framesSent(); l.framesSent() < before+10; {
		if !wake.Sleep(patience, 10*time.Millisecond) {
			l.t.Error("the radio fell silent before the modes had ended")
			return
		}
	}
}

func (l leaver) framesSent() (frames int) {
	table, _ := os.ReadFile("/proc/self/net/dev") // or else the row is missed
	_, row, _ := strings.Cut(string(table), air.Interface+":")
	const column = 9
	if fields := strings.Fields(row); len(fields) > column {
		_, _ = fmt.Sscan(fields[column], &frames) // a count that stays at 0 fails the test
	}
	return frames
}
