package cal

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"broadside/internal/config"
	"broadside/internal/mode"
	"broadside/internal/mode/cal/protocol"
	"broadside/internal/test/must"
)

func startOutbox(t *testing.T, dir string, deleting bool) *outbox {
	o := must.Get(openOutbox(config.CAL{Dir: dir, Settle: 3 * time.Second, DeleteAfterUpload: deleting}, "van", mode.Disks{}, discardLog))
	go o.watch(t.Context()) //nolint:errcheck // a failure shows up in the list of waiting items
	return o
}

func expectWaiting(t *testing.T, o *outbox, after time.Duration, want ...string) []*item {
	t.Helper()
	time.Sleep(after)
	synctest.Wait()
	var got []string
	for _, it := range o.waiting("depot") {
		got = append(got, it.Name)
	}
	slices.Sort(got)
	if !slices.Equal(got, want) {
		t.Fatalf("%q wait, want %q", got, want)
	}
	return o.waiting("depot")
}

func TestOnlyFullyWrittenFilesWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		for _, name := range []string{"done", ".hidden", "clip.PART", "received/van/old", "trips/1.gpx"} {
			must.NoError(t, os.MkdirAll(filepath.Dir(filepath.Join(dir, name)), 0o755))
			must.NoError(t, os.WriteFile(filepath.Join(dir, name), nil, 0o644))
		}
		must.NoError(t, os.Symlink("done", filepath.Join(dir, "link")))
		open := must.Get(os.Create(filepath.Join(dir, "open")))
		o := startOutbox(t, dir, false)
		expectWaiting(t, o, time.Second)
		for size := range 8 {
			must.NoError(t, os.WriteFile(filepath.Join(dir, "growing"), make([]byte, size), 0o644))
			time.Sleep(2 * time.Second)
		}
		expectWaiting(t, o, 0, "done", "trips/1.gpx")
		must.NoError(t, open.Close())
		expectWaiting(t, o, 2*time.Second, "done", "growing", "open", "trips/1.gpx")
	})
}

func TestFileIsDeletedOnlyIfAskedStoredAndUnchanged(t *testing.T) {
	for _, deleting := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			dir, names := t.TempDir(), []string{"refused", "reopened", "stored", "swapped"}
			for _, name := range names {
				must.NoError(t, os.WriteFile(filepath.Join(dir, name), []byte("old"), 0o644))
			}
			o := startOutbox(t, dir, deleting)
			items := expectWaiting(t, o, 5*time.Second, names...)
			defer must.Get(os.OpenFile(filepath.Join(dir, "reopened"), os.O_WRONLY|os.O_APPEND, 0)).Close()
			for _, it := range items {
				if it.Name == "swapped" { // change the content, but keep the size and time
					must.NoError(t, os.WriteFile(filepath.Join(dir, it.Name), []byte("new"), 0o644))
					must.NoError(t, os.Chtimes(filepath.Join(dir, it.Name), time.Time{}, time.Unix(0, it.Modified)))
				}
				o.recordResult(it, "depot", map[string]error{"refused": protocol.NoSpace}[it.Name])
			}
			time.Sleep(2 * refusalRetryDelay)
			for _, name := range names {
				if _, err := os.Stat(filepath.Join(dir, name)); (err != nil) != (deleting && name == "stored") {
					t.Errorf("deleting: %t; %s: %v", deleting, name, err)
				}
			}
			want := map[bool][]string{false: {"refused"}, true: {"refused", "swapped"}}[deleting]
			expectWaiting(t, must.Get(openOutbox(o.cfg, "van", mode.Disks{}, discardLog)), 0, want...)
		})
	}
}

// On a slow disk, the scanner can find a queued copy ready before enqueue has returned.
func TestScannerIgnoresACopyThatIsBeingQueued(t *testing.T) {
	o := must.Get(openOutbox(config.CAL{Dir: t.TempDir()}, "van", mode.Disks{}, discardLog))
	s := &scanner{outbox: o}
	it := must.Get(o.enqueue("trip", strings.NewReader("abc"), 3))
	must.NoError(t, s.addIfComplete(t.Context(), it.fileState))
	if !o.has(it) {
		t.Error("the item that the command follows was replaced")
	}
	o.drop(it)
	done := o.markQueuing(it.Path)
	must.NoError(t, s.addIfComplete(t.Context(), it.fileState))
	if o.hasWork() {
		t.Error("the scanner added a file that was still being queued")
	}
	done()
	must.NoError(t, s.addIfComplete(t.Context(), it.fileState))
	if !o.hasWork() {
		t.Error("a copy without a record is left for ever")
	}
}
