package power

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"broadside/internal/status"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
)

// fill uses up all free space on a disk, and returns a function that frees some of it again.
func fill(t *testing.T, dir string) (free func(bytes int64)) {
	t.Helper()
	f, err := os.Create(filepath.Join(dir, "filler"))
	must.NoError(t, err)
	defer f.Close()
	var size int64
	for step := int64(1 << 20); step >= 4096; {
		if err := syscall.Fallocate(int(f.Fd()), 0, size, step); errors.Is(err, syscall.ENOSPC) {
			step /= 2
		} else {
			must.NoError(t, err)
			size += step
		}
	}
	return func(bytes int64) {
		size = max(0, size-bytes)
		must.NoError(t, os.Truncate(f.Name(), size))
	}
}

func TestDiskFillsAt59PercentAndIsFreed(t *testing.T) {
	const size = 6_000_000
	large := files{"next.bin": randomBytes("next", size)}
	x := newFaultTest(t, 18, large)
	must.NoError(t, x.receiver.Set("store.reserve", "0"))
	x.start(t)
	must.NoError(t, x.air.InRange(receiverAndSender))
	await(t, x.receiver, "59%", func(s status.Status) bool { return s.Bytes.Received >= size*59/100 })
	free := fill(t, x.card.Dir)
	x.awaitWarning(t, "store_full", "next.bin")

	t.Log("a small file goes past it")
	free(300_000)
	all := files{"next.bin": large["next.bin"], "old.bin": oldFiles["old.bin"], "old.txt": oldFiles["old.txt"], "small": []byte("news")}
	x.next = x.publish(t, all)
	importSnapshot(t, x.sender, x.next)
	await(t, x.receiver, "the small file", func(s status.Status) bool { return s.Files.Complete == len(all)-1 })

	free(cardSize)
	if s := awaitSnapshot(t, x.receiver, x.next); s.Bytes.Received > size*3/2 {
		t.Errorf("%d bytes were received for a file of %d", s.Bytes.Received, size)
	}
	x.expectRecovery(t)
}

func TestStartOnAFullDiskWithADamagedIndex(t *testing.T) {
	x := newFaultTest(t, air.BestRate, files{"next.txt": []byte("news")})
	must.NoError(t, os.Truncate(x.path("index.db"), 9000))
	free := fill(t, x.card.Dir)
	x.start(t)
	x.awaitWarning(t, writeFailed, "no space")
	x.expectServing(t)
	free(cardSize)
	must.NoError(t, x.air.InRange(receiverAndSender))
	x.expectRecovery(t)
}

// Each attempt has one more page of room, and so fails at a later write.
func TestFullDiskLeavesTheIndexIntact(t *testing.T) {
	t.Parallel()
	w := newWorld(t, 1, air.Unshaped)
	content := files{"old.txt": []byte("a road")}
	old := w.publish(t, content)
	dir := mount(t, w.blank)
	d := w.device(t, 0, dir)
	must.NoError(t, d.Set("store.reserve", "0"))
	importSnapshot(t, d, old)
	for i := range 14 {
		content[tile(i)] = nil // empty files take space only in the index and the journal
	}
	next := w.publish(t, content)
	free := fill(t, dir)
	for pages := 0; ; pages++ {
		_, failure := d.Run(t.Context(), "import", next.repo)
		t.Run("reopened", func(t *testing.T) {
			store, _ := openStore(t, storeOn(dir), w.ca.Trust)
			must.NoError(t, store.Rebuilt())
			expectReadable(t, store, old.certs["old.txt"])
			seen := visibleFiles(t, storeOn(dir))
			for _, id := range store.IDs() {
				if f := store.File(id); f.Whole && !f.Held.IsCatalogue() && seen[f.Held.Name] != f.Held.SHA256 {
					t.Errorf("the index has %s, which is not in view", f.Held.Name)
				}
			}
		})
		if failure == nil && pages < 5 || pages > 30 {
			t.Fatalf("with %d pages free: %v", pages, failure)
		} else if failure == nil {
			break
		}
		free(4096)
	}
	expectVisible(t, storeOn(dir), next.sums)
}
