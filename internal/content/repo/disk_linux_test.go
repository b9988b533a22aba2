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
	pub := newTestPublisher(t, "a")
	for _, key := range []string{pub.key, filepath.Join(pub.ca, caKeyName)} {
		must.Equal(t, key, must.Get(os.Stat(key)).Mode(), 0o600)
	}
	syscall.Umask(0o077)
	pub.publish(Options{})
	must.Do(filepath.WalkDir(pub.repo, func(path string, entry fs.DirEntry, err error) error {
		want := fs.FileMode(0o644)
		if entry.IsDir() {
			want = fs.ModeDir | 0o755
		}
		must.Equal(t, path, must.Get(entry.Info()).Mode(), want)
		return err
	}))
}

func TestAPipeIsSkipped(t *testing.T) {
	pub := newTestPublisher(t)
	must.Do(syscall.Mkfifo(filepath.Join(pub.folder, "pipe"), 0o644))
	must.Equal(t, "skipped", pub.publish(Options{}).Skipped, []Skip{{"pipe", "not a regular file"}})
}

// smallDisk returns a folder on a small file system of its own, and a function that fills the file
// system until only the given number of pages is free.
func smallDisk(t *testing.T) (dir string, leaveFree func(pages int)) {
	need.Root(t)
	dir = t.TempDir()
	must.Do(syscall.Mount("tmpfs", dir, "tmpfs", 0, "size=2m"))
	t.Cleanup(func() { must.Do(syscall.Unmount(dir, syscall.MNT_DETACH)) })
	return dir, func(pages int) {
		filler := filepath.Join(dir, "filler")
		must.ErrorContains(t, os.WriteFile(filler, make([]byte, 2<<20), 0o644), "no space")
		must.Do(os.Truncate(filler, must.Get(os.Stat(filler)).Size()-int64(pages*os.Getpagesize())))
	}
}

func TestFullDiskLeavesTheRepositoryIntact(t *testing.T) {
	disk, leaveFree := smallDisk(t)
	pub := newTestPublisher(t, "a")
	pub.repo = filepath.Join(disk, "repo")
	pub.publish(Options{})
	pub.write("a", "changed")
	pub.write("b", strings.Repeat("b", 3*os.Getpagesize()))
	pages := 0
	for ; pages < 20; pages++ {
		leaveFree(pages)
		err := pub.tryPublish(Options{})
		if err == nil {
			break
		}
		must.ErrorContains(t, err, "no space", "Free some space")
		pub.expect("a v1")
	}
	if pages < 5 {
		t.Errorf("only %d attempts ran out of space", pages)
	}
	pub.expect("a v2", "b v1")
}

func TestFullDiskLeavesTheKeyIntact(t *testing.T) {
	disk, leaveFree := smallDisk(t)
	ca := filepath.Join(disk, "ca")
	key := filepath.Join(ca, "maps.key")
	must.Get(InitCA(ca))
	must.Get(Issue(ca, "maps", key))
	before := snapshot(ca)
	for pages := range 2 {
		leaveFree(pages)
		_, err := Issue(ca, "maps", key)
		must.ErrorContains(t, err, "no space")
		must.Equal(t, "the CA's folder", snapshot(ca), before)
	}
}
