package e2e

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"testing"
	"time"

	"broadside/internal/status"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/air/airtest"
	"broadside/internal/test/rig/testbed"
)

const (
	// patience is for a whole test. It only turns a hang into a failure.
	patience = 3 * time.Minute
	// rate is 802.11g's best, in Mbit/s.
	rate = 54
)

// build compiles the program the first time that a test needs it.
var build func() (testbed.Program, error)

func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "broadside")
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	defer os.RemoveAll(dir) //nolint:errcheck // no test is left to fail
	build = sync.OnceValues(func() (testbed.Program, error) { return testbed.Build(context.Background(), dir) })
	m.Run()
}

// An office is the publisher's side: a CA with the provider "maps".
type office struct {
	t       testing.TB
	ctx     context.Context
	program testbed.Program
	dir     string
	ca      *testbed.CA
	maps    *testbed.Provider
}

func newOffice(t testing.TB) *office {
	t.Helper()
	program, err := build()
	must.NoError(t, err)
	// t.TempDir's names are too long for a socket.
	dir, err := os.MkdirTemp("", "e2e")
	must.NoError(t, err)
	t.Cleanup(func() { must.NoError(t, os.RemoveAll(dir)) })
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	o := &office{t: t, ctx: ctx, program: program, dir: dir}
	o.ca = o.newCA("ca")
	o.maps = o.issue(o.ca, "maps")
	return o
}

func (o *office) newCA(name string) *testbed.CA {
	o.t.Helper()
	ca, err := o.program.NewCA(o.ctx, filepath.Join(o.dir, name))
	must.NoError(o.t, err)
	return ca
}

func (o *office) issue(ca *testbed.CA, name string) *testbed.Provider {
	o.t.Helper()
	p, err := ca.Issue(o.ctx, name)
	must.NoError(o.t, err)
	return p
}

func (o *office) publish(p *testbed.Provider, content files) {
	o.t.Helper()
	must.NoError(o.t, p.Publish(o.ctx, content.write(o.t)))
}

// A world is an office and a channel, on which nobody is in range at first.
type world struct {
	*office
	air *air.Air
}

func newWorld(t testing.TB, cfg air.Config) *world {
	t.Helper()
	channel := airtest.New(t, cfg)
	w := &world{newOffice(t), channel}
	// The daemons must be gone before their folders are removed.
	t.Cleanup(func() { must.NoError(t, channel.Close()) })
	return w
}

// device configures a blank device on radio i. It trusts the world's CA and
// subscribes to everything.
func (w *world) device(i int) *testbed.Device { return w.deviceUnder(w.ca, i) }

func (w *world) deviceUnder(ca *testbed.CA, i int) *testbed.Device {
	w.t.Helper()
	d, err := w.program.NewDevice(filepath.Join(w.dir, strconv.Itoa(i)), w.air.Device(i), ca)
	must.NoError(w.t, err)
	w.t.Cleanup(func() {
		if w.t.Failed() {
			ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
			defer cancel()
			s, err := d.Status(ctx)
			w.t.Logf("device %d: %+v %v\n%s", i, s, err, d.Log())
		}
	})
	return d
}

func (w *world) start(devices ...*testbed.Device) {
	w.t.Helper()
	for _, d := range devices {
		must.NoError(w.t, d.Start(w.ctx))
	}
}

// stop also shows that each daemon has lasted until now, and exits with 0.
func (w *world) stop(devices ...*testbed.Device) {
	w.t.Helper()
	for _, d := range devices {
		if err := d.Stop(w.ctx); err != nil {
			w.t.Errorf("SIGTERM to %s: %v", d.Radio.MAC(), err)
		}
	}
}

func (w *world) await(d *testbed.Device, what string, done func(status.Status) bool) status.Status {
	w.t.Helper()
	s, err := d.Await(w.ctx, done)
	if err != nil {
		w.t.Fatalf("%s waited for %s: %v", d.Radio.MAC(), what, err)
	}
	return s
}

func (w *world) status(d *testbed.Device) status.Status {
	w.t.Helper()
	s, err := d.Status(w.ctx)
	must.NoError(w.t, err)
	return s
}

func alone(s status.Status) bool { return s.Peers == 0 }
