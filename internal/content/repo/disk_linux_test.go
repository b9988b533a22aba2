package repo

import (
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"broadside/internal/test/must"
	"broadside/internal/test/rig/need"
)

func TestModesDoNotDependOnTheUmask(t *testing.T) {
	defer syscall.Umask(syscall.Umask(0))
	d := newDesk(t, "a")
	for _, key := range []string{d.key, filepath.Join(d.ca, caKeyName)} {
		equal(t, key, must.Get(os.Stat(key)).Mode(), 0o600)
	}
	syscall.Umask(0o077)
	d.publish(Options{})
	must.Do(filepath.WalkDir(d.repo, func(path string, entry fs.DirEntry, err error) error {
		want := fs.FileMode(0o644)
		if entry.IsDir() {
			want = fs.ModeDir | 0o755
		}
		equal(t, path, must.Get(entry.Info()).Mode(), want)
		return err
	}))
}

func TestAPipeIsSkipped(t *testing.T) {
	d := newDesk(t)
	must.Do(syscall.Mkfifo(filepath.Join(d.folder, "pipe"), 0o644))
	equal(t, "skipped", d.publish(Options{}).Skipped, []Skip{{"pipe", "not a regular file"}})
}

// smallDisk returns a folder on a disk of its own, and a function that leaves
// only so many pages of it free.
func smallDisk(t *testing.T) (dir string, leave func(pages int)) {
	need.Root(t)
	dir = t.TempDir()
	must.Do(syscall.Mount("tmpfs", dir, "tmpfs", 0, "size=2m"))
	t.Cleanup(func() { must.Do(syscall.Unmount(dir, syscall.MNT_DETACH)) })
	return dir, func(pages int) {
		filler := filepath.Join(dir, "filler")
		refused(t, os.WriteFile(filler, make([]byte, 2<<20), 0o644), "no space")
		must.Do(os.Truncate(filler, must.Get(os.Stat(filler)).Size()-int64(pages*os.Getpagesize())))
	}
}

func TestFullDiskLeavesTheRepositoryIntact(t *testing.T) {
	disk, leave := smallDisk(t)
	d := newDesk(t, "a")
	d.repo = filepath.Join(disk, "repo")
	d.publish(Options{})
	d.write("a", "changed")
	d.write("b", strings.Repeat("b", 3*os.Getpagesize()))
	pages := 0
	for ; pages < 20; pages++ {
		leave(pages)
		err := d.try(Options{})
		if err == nil {
			break
		}
		refused(t, err, "no space", "Free some space")
		d.expect("a v1")
	}
	if pages < 5 {
		t.Errorf("only %d attempts ran out of space", pages)
	}
	d.expect("a v2", "b v1")
}

func TestFullDiskLeavesTheKeyIntact(t *testing.T) {
	disk, leave := smallDisk(t)
	ca := filepath.Join(disk, "ca")
	key := filepath.Join(ca, "maps.key")
	must.Get(InitCA(ca))
	must.Get(Issue(ca, "maps", key))
	before := snapshot(ca)
	for pages := range 2 {
		leave(pages)
		_, err := Issue(ca, "maps", key)
		refused(t, err, "no space")
		equal(t, "the CA's folder", snapshot(ca), before)
	}
}
