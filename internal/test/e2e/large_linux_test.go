package e2e

import (
	"fmt"
	"testing"
	"time"

	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/need"
	"broadside/internal/test/rig/testbed"
)

// TestMemoryDoesNotGrowWithTheFile runs alone, and needs 3 GB of disk.
func TestMemoryDoesNotGrowWithTheFile(t *testing.T) {
	need.NotShort(t, "moves a gigabyte")
	// The 1% allows for the write buffer, which the smaller transfer may not fill.
	const smallSize, largeSize, limit = 100 << 20, 1 << 30, 0.01
	small, large := peaksFor(t, smallSize), peaksFor(t, largeSize)
	for role, peak := range large {
		if small[role] == 0 {
			continue // that run has failed, or was not selected
		}
		ratio := float64(peak-small[role]) / (largeSize - smallSize)
		t.Logf("%s: memory grew by %.2f%% of what the file did", role, 100*ratio)
		if ratio > limit {
			t.Errorf("the %s's peak grew from %d to %d bytes; want at most %v of the file's growth", role, small[role], peak, limit)
		}
	}
}

// peaksFor transfers one file, and returns each daemon's peak resident memory. It uses a
// subtest so that the disk space is freed when it returns.
func peaksFor(t *testing.T, size int64) map[string]int64 {
	peaks := map[string]int64{}
	t.Run(fmt.Sprintf("%d MiB", size>>20), func(t *testing.T) {
		w := newWorld(t, air.Config{Devices: 2, Rate: air.Unshaped})
		sender, receiver := w.device(0), w.device(1)
		want := w.publishLarge(size)
		must.NoError(t, sender.Import(w.ctx, w.maps))
		w.start(sender, receiver)
		must.NoError(t, w.air.AllInRange())
		w.awaitFiles(receiver, want)
		for role, d := range map[string]*testbed.Device{"sender": sender, "receiver": receiver} {
			usage, err := d.Usage()
			must.NoError(t, err)
			peaks[role] = usage.PeakRSS
			t.Logf("%s: peak RSS %.1f MiB, CPU %v", role, float64(usage.PeakRSS)/(1<<20), usage.CPU.Round(time.Millisecond))
		}
		w.stop(sender, receiver)
	})
	return peaks
}
