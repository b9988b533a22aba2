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
	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/air/airtest"
)

// configVariable names the environment variable that holds the configuration's path. It is set
// only for the child process of the test, which runs in a device's network namespace.
const configVariable = "BROADSIDE_TEST_CONFIG"

func TestRadioStopsAfterTheModes(t *testing.T) {
	if path := os.Getenv(configVariable); path != "" {
		ctx, stop := context.WithCancel(t.Context())
		defer stop()
		log := slog.New(slog.DiscardHandler)
		must.NoError(t, Run(ctx, path, log, func(context.Context, Host) Extension { return slowExtension{mode.NewSupervisor(log), t, stop} }))
		return
	}
	ca, err := certs.NewCA(rand.Reader)
	must.NoError(t, err)
	path := filepath.Join(t.TempDir(), "c.toml")
	text := fmt.Appendf(nil, "trust = ['%s']\nsubscribe = []\nstore.dir = 'store'\nstatus.socket = 's'\nradio = {interface = %q, mode = 'none'}", ca.Authority(), air.Interface)
	must.NoError(t, os.WriteFile(path, text, 0o600))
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

// A slowExtension stops the daemon as soon as it starts. It then delays its own end until the
// radio has sent ten more beacons.
type slowExtension struct {
	Extension
	t    *testing.T
	stop func()
}

func (e slowExtension) Run(ctx context.Context) {
	e.stop()
	<-ctx.Done()
	timeout, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Minute)
	defer cancel()
	for before := e.framesSent(); e.framesSent() < before+10; {
		inTime := wake.Sleep(timeout, 10*time.Millisecond)
		if !inTime {
			e.t.Error("the radio stopped sending before the modes had ended")
			return
		}
	}
}

func (e slowExtension) framesSent() (frames int) {
	// Errors are ignored here: they leave the count at 0, which fails the test.
	table, _ := os.ReadFile("/proc/self/net/dev")
	_, row, _ := strings.Cut(string(table), air.Interface+":")
	const sentPacketsColumn = 9
	if fields := strings.Fields(row); len(fields) > sentPacketsColumn {
		_, _ = fmt.Sscan(fields[sentPacketsColumn], &frames)
	}
	return frames
}
