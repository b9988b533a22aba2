package filestore

import (
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"broadside/internal/test/must"
	"broadside/internal/test/rig/need"
)

func TestRootGivesWhatItMakesToTheFoldersOwner(t *testing.T) {
	need.Root(t)
	const uid, gid = 54321, 54322
	dir := t.TempDir()
	must.NoError(t, os.Chown(dir, uid, gid))
	d := openDevice(t, dir)
	must.Get(d.AddProvider(key1.Provider()))
	d.install(file("uk/north/a", 1, randomContent(1, large)), file("empty", 1, ""), file("", 1, "catalogue"))
	must.NoError(t, d.Close())
	must.NoError(t, os.Remove(d.path(indexFile)))
	d = openDevice(t, dir)
	d.receivePartly(file("b", 1, randomContent(2, large)), 10)
	must.NoError(t, d.Close())

	must.NoError(t, filepath.WalkDir(dir, func(path string, e fs.DirEntry, err error) error {
		if stat := must.Get(e.Info()).Sys().(*syscall.Stat_t); stat.Uid != uid || stat.Gid != gid {
			t.Errorf("%s belongs to %d:%d", path, stat.Uid, stat.Gid)
		}
		return err
	}))

	// A file that already exists keeps its owner.
	must.NoError(t, os.Chown(d.path("lock"), 0, 0))
	openDevice(t, dir)
	if must.Get(os.Stat(d.path("lock"))).Sys().(*syscall.Stat_t).Uid != 0 {
		t.Error("the owner of root's own file was changed")
	}
}
