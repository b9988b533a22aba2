package cal

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"broadside/internal/mode"
	"broadside/internal/mode/cal/protocol"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/need"
)

var discardLog = slog.New(slog.DiscardHandler)

func newRecording(name, content string) protocol.Recording {
	return protocol.Recording{Producer: "van", Name: name, Size: uint64(len(content)), SHA256: sha256.Sum256([]byte(content))}
}

// store sends a depot the part of content that it does not have yet, as the recording r.
func store(d *depot, r protocol.Recording, content string) error {
	a, err := d.Begin(r)
	if err != nil {
		return err
	}
	defer a.Close()
	if _, err := a.Write([]byte(content[a.Offset():])); err != nil {
		return err
	}
	return a.Commit()
}

func contents(d *depot) map[string]string {
	all := map[string]string{}
	for _, r := range d.all() {
		if b, err := d.root.ReadFile(r.Path); err == nil {
			all[string(b)] = strings.TrimPrefix(r.Path, "received/van/")
		}
	}
	return all
}

func TestNoRecordingOverwritesAnother(t *testing.T) {
	d := must.Get(openDepot(t.Context(), t.TempDir(), mode.Disks{}, discardLog))
	long := strings.Repeat("n", 255)
	for _, c := range [][2]string{{"a.mp4", "1"}, {"a.mp4", "2"}, {"A.mp4", "3"}, {"a.mp4/b", "4"}, {"d/e", "5"}, {"d", "6"}, {long, "7"}, {long, "8"}, {"a.mp4", "1"}} {
		must.NoError(t, store(d, newRecording(c[0], c[1]), c[1]))
	}
	if got := contents(d); len(got) != 8 || got["1"] != "a.mp4" || !strings.HasPrefix(got["2"], "a~") || !strings.HasSuffix(got["2"], ".mp4") || len(d.List()) != 8 {
		t.Errorf("%q", got)
	}
}

func TestWrongContentIsNeverConfirmed(t *testing.T) {
	dir, r := t.TempDir(), newRecording("a", "true")
	d := must.Get(openDepot(t.Context(), dir, mode.Disks{}, discardLog))
	if err := store(d, r, "fake"); !errors.Is(err, protocol.Mismatch) || len(d.List()) > 0 {
		t.Fatal(err)
	}
	must.NoError(t, store(d, r, "true"))
	must.NoError(t, d.root.WriteFile("received/van/a", []byte("edit"), 0o600))
	d = must.Get(openDepot(t.Context(), dir, mode.Disks{}, discardLog))
	if err := store(d, r, "true"); !errors.Is(err, protocol.Mismatch) {
		t.Fatalf("an altered copy gave %v", err)
	}
	must.NoError(t, store(d, r, "true"))
	if kept := must.Get(filepath.Glob(filepath.Join(dir, "received/van/altered-*"))); len(kept) != 1 || contents(d)["true"] != "a" {
		t.Errorf("%q, %q", kept, contents(d))
	}
}

func TestDeletedRecordingStaysDeletedButAnInterruptedOneIsFinished(t *testing.T) {
	dir, deleted, interrupted := t.TempDir(), newRecording("deleted", "1"), newRecording("cut", "2")
	d := must.Get(openDepot(t.Context(), dir, mode.Disks{}, discardLog))
	must.NoError(t, errors.Join(store(d, deleted, "1"), store(d, interrupted, "2"), d.root.Remove("received/van/deleted"), d.root.Rename("received/van/cut", partPath(interrupted))))
	d = must.Get(openDepot(t.Context(), dir, mode.Disks{}, discardLog))
	if d.wants(deleted.ID()) || !d.wants(interrupted.ID()) || len(d.List()) > 0 {
		t.Fatal("it should want only the recording that was not moved into place")
	}
	must.NoError(t, store(d, interrupted, "?"))
	if contents(d)["2"] != "cut" {
		t.Error(contents(d))
	}
}

func TestSpaceIsCheckedForAllThatIsArriving(t *testing.T) {
	d := must.Get(openDepot(t.Context(), t.TempDir(), mode.Disks{}, discardLog))
	d.usableSpace = func(string) (uint64, error) { return 5, nil }
	first := must.Get(d.Begin(newRecording("a", "1234")))
	_, busy := d.Begin(newRecording("a", "1234"))
	var r mode.Report
	err := store(d, newRecording("b", "12"), "12")
	d.report(new(detail), &r)
	if !errors.Is(err, protocol.NoSpace) || !errors.Is(busy, protocol.Busy) || len(r.Health) != 1 {
		t.Errorf("%v, %v, %+v", err, busy, r)
	}
	first.Close()
	must.NoError(t, store(d, newRecording("b", "12"), "12"))
}

func TestEmptyRecordingsDoNotFillTheDisk(t *testing.T) {
	need.Root(t)
	for _, options := range []string{"size=1m,nr_inodes=100k", "size=64m,nr_inodes=200"} {
		dir := t.TempDir()
		must.NoError(t, syscall.Mount("tmpfs", dir, "tmpfs", 0, options))
		t.Cleanup(func() { must.NoError(t, syscall.Unmount(dir, syscall.MNT_DETACH)) })
		d := must.Get(openDepot(t.Context(), dir, mode.Disks{}, discardLog))
		stored := 0
		for store(d, newRecording(strconv.Itoa(stored), ""), "") == nil {
			stored++
		}
		var s syscall.Statfs_t
		must.NoError(t, syscall.Statfs(dir, &s))
		if stored < 10 || s.Bavail < s.Blocks/20 || s.Ffree < s.Files/20 {
			t.Errorf("%s: %d recordings leave %d of %d blocks and %d of %d inodes", options, stored, s.Bavail, s.Blocks, s.Ffree, s.Files)
		}
	}
}

func TestStatusDoesNotWaitForTheDisk(t *testing.T) {
	d := must.Get(openDepot(t.Context(), t.TempDir(), mode.Disks{}, discardLog))
	d.usableSpace = func(string) (uint64, error) {
		reported := make(chan string, 1)
		go func() { reported <- d.report(new(detail), new(mode.Report)) }()
		select {
		case <-reported:
		case <-time.After(time.Minute):
			t.Error("the report waits for the disk")
		}
		return 5, nil
	}
	must.NoError(t, store(d, newRecording("a", "1"), "1"))
}

func TestPartsOfOneProducerAreBounded(t *testing.T) {
	dir := t.TempDir()
	d := must.Get(openDepot(t.Context(), dir, mode.Disks{}, discardLog))
	must.Get(d.Begin(protocol.Recording{Producer: "van-2", Name: "a", Size: 1})).Close()
	for i := range 3 * maxParts {
		must.Get(d.Begin(newRecording("a", strings.Repeat("x", i+1)))).Close()
	}
	if components := must.Get(os.ReadDir(filepath.Join(dir, partsDir))); len(components) != maxParts+1 {
		t.Errorf("%d parts", len(components))
	}
}

func FuzzParseFileState(f *testing.F) {
	f.Add(must.Get(json.Marshal(newFileState("received/van/a", newRecording("a", "1")))))
	f.Fuzz(func(t *testing.T, text []byte) {
		if r, err := parseFileState(text); err == nil && (!filepath.IsLocal(r.Path) || !filepath.IsLocal(partPath(r.recording()))) {
			t.Fatalf("accepted %+v", r)
		}
	})
}
