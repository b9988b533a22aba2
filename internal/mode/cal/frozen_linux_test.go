package cal

import (
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp"

	"broadside/internal/config"
	"broadside/internal/mode"
	"broadside/internal/test/must"
)

// The files in testdata/frozen were made by the first release. You may add files, but never change
// one.
const frozen = "testdata/frozen/"

// A queued copy is in a folder with a random name. The fixture uses FROZEN as that name.
const frozenQueued = queueDir + "/FROZEN/note.txt"

var frozenTime = time.Unix(1_700_000_000, 0)

func copyFrozen(t *testing.T, name string) string {
	dir := t.TempDir()
	must.NoError(t, os.CopyFS(dir, os.DirFS(frozen+name)))
	for file := range readTree(t, dir) {
		must.NoError(t, os.Chtimes(filepath.Join(dir, file), time.Time{}, frozenTime)) // Git does not keep modification times
	}
	return dir
}

func readTree(t *testing.T, dir string) map[string]string {
	all := map[string]string{}
	must.NoError(t, fs.WalkDir(os.DirFS(dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			all[name] = string(must.Get(os.ReadFile(filepath.Join(dir, name))))
		}
		return err
	}))
	return all
}

// makeConsumer repeats the steps that made the frozen consumer folder.
func makeConsumer(t *testing.T, dir string) {
	d := must.Get(openDepot(t.Context(), dir, mode.Disks{}, discardLog))
	for _, c := range [][2]string{{"front/clip.mp4", "first"}, {"front/clip.mp4", "second"}, {"deleted.gpx", "gone"}} {
		must.NoError(t, store(d, newRecording(c[0], c[1]), c[1]))
	}
	must.NoError(t, d.root.Remove("received/van/deleted.gpx"))
	a := must.Get(d.Begin(newRecording("partial.mp4", "half and half")))
	defer a.Close()
	must.Get(a.Write([]byte("half ")))
}

func makeProducer(t *testing.T, dir string) {
	o := must.Get(openOutbox(config.CAL{Dir: dir}, "van", mode.Disks{}, discardLog))
	for _, name := range []string{"front/waiting.mp4", "handed.gpx", frozenQueued} {
		must.NoError(t, errors.Join(o.root.MkdirAll(filepath.Dir(name), 0o755), o.root.WriteFile(name, []byte("data"), 0o644), o.root.Chtimes(name, time.Time{}, frozenTime)))
		must.NoError(t, (&scanner{outbox: o}).addIfComplete(t.Context(), fileState{Path: name, Size: 4, Modified: frozenTime.UnixNano()}))
	}
	o.recordResult(o.items["handed.gpx"], "north", nil)
}

func TestFrozenFoldersAreStillWritten(t *testing.T) {
	for name, write := range map[string]func(*testing.T, string){"consumer": makeConsumer, "producer": makeProducer} {
		dir := t.TempDir()
		write(t, dir)
		if diff := cmp.Diff(readTree(t, frozen+name), readTree(t, dir)); diff != "" {
			t.Errorf("a %s (-frozen +now):\n%s", name, diff)
		}
	}
}

func TestFrozenConsumerOpensAndResumes(t *testing.T) {
	d := must.Get(openDepot(t.Context(), copyFrozen(t, "consumer"), mode.Disks{}, discardLog))
	if list := d.List(); len(list) != 2 || list[0] != newRecording("front/clip.mp4", "first") || list[1] != newRecording("front/clip.mp4", "second") {
		t.Errorf("it holds %v", list)
	}
	if d.wants(newRecording("deleted.gpx", "gone").ID()) {
		t.Error("it would fetch what was deleted")
	}
	must.NoError(t, store(d, newRecording("front/clip.mp4", "first"), "?????")) // the "?" stand for bytes that must not be sent again
	must.NoError(t, store(d, newRecording("partial.mp4", "half and half"), "?????and half"))
	if got := contents(d); len(got) != 3 || got["first"] != "front/clip.mp4" || got["half and half"] != "partial.mp4" {
		t.Errorf("got %q", got)
	}
}

func TestFrozenProducerKnowsWhatWasHandedOver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := copyFrozen(t, "producer")
		o := startOutbox(t, dir, true)
		for _, it := range expectWaiting(t, o, time.Second, "front/waiting.mp4", "note.txt") { // one second is less than the settle time, so these come from the file states
			if it.recording() != newRecording(it.Name, "data") || it.isQueued() != (it.Name == "note.txt") {
				t.Errorf("got %+v", it.fileState)
			}
		}
		if _, err := os.Stat(filepath.Join(dir, "handed.gpx")); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("what north has stored is not deleted: %v", err)
		}
	})
}

func TestLaterFileStateStopsTheModeAndIsLeftAlone(t *testing.T) {
	for role, fileStateDir := range map[string]string{config.RoleConsumer: ".cal/received/", config.RoleProducer: ".cal/own/"} {
		dir := copyFrozen(t, role)
		files := slices.Sorted(maps.Keys(readTree(t, dir)))
		later := filepath.Join(dir, files[slices.IndexFunc(files, func(name string) bool { return strings.HasPrefix(name, fileStateDir) })])
		must.NoError(t, os.WriteFile(later, []byte(`{"path":["of","another","shape"],"format":255}`), 0o644))
		must.NoError(t, errors.Join(os.MkdirAll(filepath.Join(dir, tempDir), 0o755), os.WriteFile(filepath.Join(dir, tempDir, "kept"), nil, 0o644)))
		before := readTree(t, dir)
		err := newMode(t, role, dir).prepare()
		if err == nil || !strings.HasPrefix(err.Error(), later+" was written by a later release of Broadside\nInstall that release") {
			t.Errorf("a %s: %v", role, err)
		}
		if diff := cmp.Diff(before, readTree(t, dir)); diff != "" {
			t.Error(diff)
		}
	}
}
