package e2e

import (
	"crypto/rand"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/air/airtest"
	"broadside/internal/test/rig/need"
	"broadside/internal/test/rig/testbed"
)

// BenchmarkStalledDisk compares what a receiver takes in while its file system
// is frozen for 500 ms in every 1.5 s with what it takes in otherwise.
func BenchmarkStalledDisk(b *testing.B) {
	need.Root(b)
	need.Tools(b, "mkfs.ext4", "mount", "umount", "fsfreeze")
	run := func(argv ...string) {
		b.Helper()
		if out, err := exec.Command(argv[0], argv[1:]...).CombinedOutput(); err != nil {
			b.Fatalf("%v: %v\n%s", argv, err, out)
		}
	}
	ctx, dir := b.Context(), b.TempDir()
	card, folder := filepath.Join(dir, "card"), filepath.Join(dir, "folder")
	run("mkdir", card, folder)
	run("mkfs.ext4", "-q", card+".img", "400M")
	run("mount", "-o", "loop", card+".img", card)
	b.Cleanup(func() { run("umount", card) })
	for _, name := range []string{"a", "b", "c", "d", "e", "f", "g", "h", "i", "j"} {
		content := make([]byte, 10_000_000)
		_, _ = rand.Read(content)
		must.NoError(b, os.WriteFile(filepath.Join(folder, name), content, 0o644))
	}

	program, err := build()
	must.NoError(b, err)
	ca, err := program.NewCA(ctx, filepath.Join(dir, "ca"))
	must.NoError(b, err)
	maps, err := ca.Issue(ctx, "maps")
	must.NoError(b, err)
	must.NoError(b, maps.Publish(ctx, folder))
	channel := airtest.New(b, air.Config{Devices: 2, Rate: rate})
	var devices []*testbed.Device
	for i, home := range []string{filepath.Join(dir, "sender"), filepath.Join(card, "receiver")} {
		d, err := program.NewDevice(home, channel.Device(i), ca)
		must.NoError(b, err)
		must.NoError(b, d.Subscribe("maps"))
		must.NoError(b, d.Start(ctx))
		devices = append(devices, d)
	}
	must.NoError(b, devices[0].Import(ctx, maps))
	must.NoError(b, channel.AllInRange())

	// measureRate returns the bytes received per second over one period of 1.5 s.
	measureRate := func(stall time.Duration) float64 {
		before, err := devices[1].Status(ctx)
		must.NoError(b, err)
		if stall > 0 {
			run("fsfreeze", "--freeze", card)
			time.Sleep(stall)
			run("fsfreeze", "--unfreeze", card)
		}
		time.Sleep(1500*time.Millisecond - stall)
		after, err := devices[1].Status(ctx)
		must.NoError(b, err)
		return float64(after.Bytes.Received-before.Bytes.Received) / (after.UptimeSeconds - before.UptimeSeconds)
	}
	measureRate(0)
	var stalled, steady float64
	for range 6 {
		stalled += measureRate(500 * time.Millisecond)
		steady += measureRate(0)
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(stalled/steady, "stalled/steady")
	b.ReportMetric(steady/6*8/1e6, "Mbit/s")
}
