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
	// timeout applies to a whole test. Its only purpose is to turn a hang into a failure.
	timeout = 3 * time.Minute
	// rate is the highest rate of 802.11g, in Mbit/s.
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

// A publisher is a CA with the provider "maps".
type publisher struct {
	t       testing.TB
	ctx     context.Context
	program testbed.Program
	dir     string
	ca      *testbed.CA
	maps    *testbed.Provider
}

func newPublisher(t testing.TB) *publisher {
	t.Helper()
	program, err := build()
	must.NoError(t, err)
	// t.TempDir's names are too long for a socket.
	dir, err := os.MkdirTemp("", "e2e")
	must.NoError(t, err)
	t.Cleanup(func() { must.NoError(t, os.RemoveAll(dir)) })
	ctx, cancel := context.WithTimeout(t.Context(), timeout)
	t.Cleanup(cancel)
	pub := &publisher{t: t, ctx: ctx, program: program, dir: dir}
	pub.ca = pub.newCA("ca")
	pub.maps = pub.issue(pub.ca, "maps")
	return pub
}

func (pub *publisher) newCA(name string) *testbed.CA {
	pub.t.Helper()
	ca, err := pub.program.NewCA(pub.ctx, filepath.Join(pub.dir, name))
	must.NoError(pub.t, err)
	return ca
}

func (pub *publisher) issue(ca *testbed.CA, name string) *testbed.Provider {
	pub.t.Helper()
	p, err := ca.Issue(pub.ctx, name)
	must.NoError(pub.t, err)
	return p
}

func (pub *publisher) publish(p *testbed.Provider, content files) {
	pub.t.Helper()
	must.NoError(pub.t, p.Publish(pub.ctx, content.write(pub.t)))
}

// A world is a publisher and a channel, on which nobody is in range at first.
type world struct {
	*publisher
	air *air.Air
}

func newWorld(t testing.TB, cfg air.Config) *world {
	t.Helper()
	channel := airtest.New(t, cfg)
	w := &world{newPublisher(t), channel}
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

// stop stops the daemons. It fails the test if one has ended early, or does not exit with 0.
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
