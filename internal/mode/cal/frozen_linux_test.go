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

// The files in testdata/frozen are the first release's. Add to them, but change none.
const frozen = "testdata/frozen/"

// The queued copy's folder has a random name.
const frozenQueued = queueDir + "/FROZEN/note.txt"

var frozenTime = time.Unix(1_700_000_000, 0)

func thaw(t *testing.T, name string) string {
	dir := t.TempDir()
	must.NoError(t, os.CopyFS(dir, os.DirFS(frozen+name)))
	for file := range tree(t, dir) {
		must.NoError(t, os.Chtimes(filepath.Join(dir, file), time.Time{}, frozenTime)) // which Git does not keep
	}
	return dir
}

func tree(t *testing.T, dir string) map[string]string {
	all := map[string]string{}
	must.NoError(t, fs.WalkDir(os.DirFS(dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			all[name] = string(must.Get(os.ReadFile(filepath.Join(dir, name))))
		}
		return err
	}))
	return all
}

// makeConsumer does what made the fixture.
func makeConsumer(t *testing.T, dir string) {
	d := must.Get(openDepot(t.Context(), dir, mode.Disks{}, quiet))
	for _, c := range [][2]string{{"front/clip.mp4", "first"}, {"front/clip.mp4", "second"}, {"deleted.gpx", "gone"}} {
		must.NoError(t, store(d, clip(c[0], c[1]), c[1]))
	}
	must.NoError(t, d.root.Remove("received/van/deleted.gpx"))
	a := must.Get(d.Begin(clip("partial.mp4", "half and half")))
	defer a.Close()
	must.Get(a.Write([]byte("half ")))
}

func makeProducer(t *testing.T, dir string) {
	o := must.Get(openOutbox(config.CAL{Dir: dir}, "van", mode.Disks{}, quiet))
	for _, name := range []string{"front/waiting.mp4", "handed.gpx", frozenQueued} {
		must.NoError(t, errors.Join(o.root.MkdirAll(filepath.Dir(name), 0o755), o.root.WriteFile(name, []byte("data"), 0o644), o.root.Chtimes(name, time.Time{}, frozenTime)))
		must.NoError(t, (&watcher{outbox: o}).admit(t.Context(), record{Path: name, Size: 4, Modified: frozenTime.UnixNano()}))
	}
	o.conclude(o.items["handed.gpx"], "north", nil)
}

func TestFrozenFoldersAreStillWritten(t *testing.T) {
	for name, write := range map[string]func(*testing.T, string){"consumer": makeConsumer, "producer": makeProducer} {
		dir := t.TempDir()
		write(t, dir)
		if diff := cmp.Diff(tree(t, frozen+name), tree(t, dir)); diff != "" {
			t.Errorf("a %s (-frozen +now):\n%s", name, diff)
		}
	}
}

func TestFrozenConsumerOpensAndResumes(t *testing.T) {
	d := must.Get(openDepot(t.Context(), thaw(t, "consumer"), mode.Disks{}, quiet))
	if list := d.List(); len(list) != 2 || list[0] != clip("front/clip.mp4", "first") || list[1] != clip("front/clip.mp4", "second") {
		t.Errorf("it holds %v", list)
	}
	if d.lacks(clip("deleted.gpx", "gone").ID()) {
		t.Error("it would fetch what was deleted")
	}
	must.NoError(t, store(d, clip("front/clip.mp4", "first"), "?????")) // neither is sent again
	must.NoError(t, store(d, clip("partial.mp4", "half and half"), "?????and half"))
	if got := contents(d); len(got) != 3 || got["first"] != "front/clip.mp4" || got["half and half"] != "partial.mp4" {
		t.Errorf("got %q", got)
	}
}

func TestFrozenProducerKnowsWhatWasHandedOver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := thaw(t, "producer")
		o := watched(t, dir, true)
		for _, it := range expectWaiting(t, o, time.Second, "front/waiting.mp4", "note.txt") { // before they could settle anew
			if it.recording() != clip(it.Name, "data") || it.isQueued() != (it.Name == "note.txt") {
				t.Errorf("got %+v", it.record)
			}
		}
		if _, err := os.Stat(filepath.Join(dir, "handed.gpx")); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("what north has stored is not deleted: %v", err)
		}
	})
}

func TestLaterRecordStopsTheModeAndIsLeftAlone(t *testing.T) {
	for role, register := range map[string]string{config.RoleConsumer: ".cal/received/", config.RoleProducer: ".cal/own/"} {
		dir := thaw(t, role)
		files := slices.Sorted(maps.Keys(tree(t, dir)))
		later := filepath.Join(dir, files[slices.IndexFunc(files, func(name string) bool { return strings.HasPrefix(name, register) })])
		must.NoError(t, os.WriteFile(later, []byte(`{"path":["of","another","shape"],"format":255}`), 0o644))
		must.NoError(t, errors.Join(os.MkdirAll(filepath.Join(dir, draftsDir), 0o755), os.WriteFile(filepath.Join(dir, draftsDir, "kept"), nil, 0o644)))
		before, err := tree(t, dir), newMode(t, role, dir).prepare()
		if err == nil || !strings.HasPrefix(err.Error(), later+" was written by a later release of Broadside\nInstall that release") {
			t.Errorf("a %s: %v", role, err)
		}
		if diff := cmp.Diff(before, tree(t, dir)); diff != "" {
			t.Error(diff)
		}
	}
}
