package e2e

import (
	"context"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"broadside/internal/status"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/air/airtest"
	"broadside/internal/test/rig/need"
	"broadside/internal/test/rig/testbed"
)

// smallChanges returns two versions of some files, which differ so little that a patch helps.
func smallChanges(t *testing.T) (older, newer files) {
	t.Helper()
	if _, err := os.Stat(filepath.Join(need.ModuleRoot(t), "..", "shared", "data")); err != nil {
		t.Log("../shared/data is not there: using a generated file, not real ones")
		content := generate("fuel", 660_000)
		return files{"fuel.gpx": content}, files{"fuel.gpx": slices.Concat(content[:5000], generate("new", 2000), content[5500:])}
	}
	older, newer = twoVersions(t, navigationData(t))
	for name := range older {
		// These formats are compressed inside, so a small change alters many of their bytes.
		if slices.Contains([]string{".pbf", ".pmtiles", ".zip"}, filepath.Ext(name)) {
			delete(older, name)
			delete(newer, name)
		}
	}
	return older, newer
}

func (f files) size() (bytes uint64) {
	for _, content := range f {
		bytes += uint64(len(content))
	}
	return bytes
}

// updateFirst imports older into every device, and newer into the first device only.
func (w *world) updateFirst(older, newer files, devices ...*testbed.Device) {
	w.t.Helper()
	w.publish(w.maps, older)
	for _, d := range devices {
		must.NoError(w.t, d.Import(w.ctx, w.maps))
	}
	w.publish(w.maps, newer)
	must.NoError(w.t, devices[0].Import(w.ctx, w.maps))
}

func TestAPatchCrossesTwoHops(t *testing.T) {
	t.Parallel()
	w := newWorld(t, air.Config{Devices: 3, Rate: rate})
	devices := []*testbed.Device{w.device(0), w.device(1), w.device(2)}
	older, newer := smallChanges(t)
	w.updateFirst(older, newer, devices...)
	for hop := range 2 {
		from, to := devices[hop], devices[hop+1]
		// The middle device is restarted, so it shares the patch that it has kept on disk.
		w.start(from, to)
		must.NoError(t, w.air.AllInRange())
		w.awaitFiles(to, newer.sums("maps"))
		got := w.await(to, "its count", func(s status.Status) bool { return s.Bytes.Received+s.Bytes.Saved >= newer.size() }).Bytes
		t.Logf("hop %d: %d bytes for files of %d", hop+1, got.Received, newer.size())
		if got.Received > newer.size()/100 || got.Received+got.Saved != newer.size() {
			t.Errorf("hop %d: %+v, for files of %d bytes", hop+1, got, newer.size())
		}
		w.stop(from, to)
	}
}

func TestADamagedBaseFallsBack(t *testing.T) {
	t.Parallel()
	w := newWorld(t, air.Config{Devices: 2, Rate: rate})
	sender, receiver := w.device(0), w.device(1)
	older, newer := smallChanges(t)
	w.updateFirst(older, newer, sender, receiver)
	w.start(sender)
	must.NoError(t, w.air.AllInRange())
	// The size and mtime stay the same. So the damage shows only in the hash of the patched
	// result, or when the scrub gets there.
	for name, content := range older {
		path := filepath.Join(receiver.FilesDir(), "maps", name)
		info, err := os.Stat(path)
		must.NoError(t, err)
		must.NoError(t, os.WriteFile(path, generate("corrupt", len(content)), 0o644))
		must.NoError(t, os.Chtimes(path, time.Time{}, info.ModTime()))
	}
	w.start(receiver)
	w.awaitFiles(receiver, newer.sums("maps"))
	if s := w.status(receiver); s.Counters.Dropped["undecodable"] == 0 && !strings.Contains(receiver.Log(), "found damage") {
		t.Errorf("no patch was tried and given up: %+v", s)
	}
	w.stop(sender, receiver)
}

// BenchmarkPatchAGigabyte reports the peak memory of a daemon that receives and
// applies a patch of one byte in each 100 kB. It needs 6 GB of disk.
func BenchmarkPatchAGigabyte(b *testing.B) {
	const size, every, limit = 1 << 30, 100_000, 64e6
	ctx, cancel := context.WithTimeout(b.Context(), 20*time.Minute)
	defer cancel()
	dir, channel := b.TempDir(), airtest.New(b, air.Config{Devices: 2, Rate: rate})
	program, err := build()
	must.NoError(b, err)
	ca, err := program.NewCA(ctx, filepath.Join(dir, "ca"))
	must.NoError(b, err)
	maps, err := ca.Issue(ctx, "maps")
	must.NoError(b, err)
	var devices [2]*testbed.Device
	for i := range devices {
		devices[i], err = program.NewDevice(filepath.Join(dir, strconv.Itoa(i)), channel.Device(i), ca)
		must.NoError(b, err)
	}
	sender, receiver, folder := devices[0], devices[1], b.TempDir()

	f, err := os.Create(filepath.Join(folder, "map"))
	must.NoError(b, err)
	defer f.Close()
	_, err = io.CopyN(f, randomStream("map"), size)
	must.NoError(b, err)
	must.NoError(b, maps.Publish(ctx, folder))
	must.NoError(b, receiver.Import(ctx, maps))
	for at := int64(0); at < size; at += every {
		_, err = f.WriteAt([]byte{0}, at)
		must.NoError(b, err)
	}
	start := time.Now()
	must.NoError(b, maps.Publish(ctx, folder))
	published := time.Since(start)
	must.NoError(b, sender.Import(ctx, maps))

	must.NoError(b, sender.Start(ctx))
	must.NoError(b, receiver.Start(ctx))
	b.ResetTimer()
	must.NoError(b, channel.AllInRange())
	s, err := receiver.Await(ctx, func(s status.Status) bool { return s.Counters.FilesInstalled > 0 })
	must.NoError(b, err)
	b.StopTimer()
	usage, err := receiver.Usage()
	must.NoError(b, err)
	b.ReportMetric(published.Seconds(), "publish-s")
	b.ReportMetric(float64(s.Bytes.Received), "received-B")
	b.ReportMetric(float64(usage.PeakRSS)/1e6, "peak-MB")
	b.ReportMetric(usage.CPU.Seconds(), "cpu-s")
	if usage.PeakRSS > limit || s.Bytes.Saved < size*99/100 {
		b.Errorf("a peak of %d bytes, with %d saved", usage.PeakRSS, s.Bytes.Saved)
	}
	must.NoError(b, sender.Stop(ctx))
	must.NoError(b, receiver.Stop(ctx))
}
