package filestore

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"broadside/certs"
	"broadside/internal/test/must"
)

// scrubFor runs the scrub for the given length of virtual time, and returns what it has
// reported. It then calls each function in meanwhile, and runs for that length again after
// each.
func (d *device) scrubFor(length time.Duration, meanwhile ...func()) (found []error) {
	synctest.Test(d.t, func(t *testing.T) {
		ctx, stop := context.WithCancel(t.Context())
		go d.Scrub(ctx, func(err error) { found = append(found, err) })
		for _, do := range append([]func(){func() {}}, meanwhile...) {
			do()
			time.Sleep(length)
			synctest.Wait()
		}
		stop()
	})
	return found
}

// edit changes bytes of a file, and keeps its size and mtime.
func edit(path string, offset int64) error {
	before := must.Get(os.Stat(path))
	for { // repeat until the ctime changes, because the kernel's clock may be coarse
		err := errors.Join(overwrite(path, offset, []byte("bad")), os.Chtimes(path, time.Time{}, before.ModTime()))
		if err != nil || changeTime(must.Get(os.Stat(path))) != changeTime(before) {
			return err
		}
	}
}

// corruptSilently changes bytes of a file in such a way that a stat check does not notice.
func (d *device) corruptSilently(v version, offset int64) {
	must.NoError(d.t, overwrite(d.path(filePath(&v.Certificate)), offset, []byte("bad")))
	stored := must.Get(d.heldCopy(&v.Certificate))
	stored.entry.fingerprint = must.Get(d.disk.statFile(stored)).fingerprint
}

// onlyMatch returns the one path in the store that matches a glob.
func (d *device) onlyMatch(pattern string) string {
	d.t.Helper()
	paths := must.Get(filepath.Glob(d.path(pattern)))
	if len(paths) != 1 {
		d.t.Fatalf("%s: %q", pattern, paths)
	}
	return paths[0]
}

func TestChangedFileIsRemovedAndOnlyItsBadBlocksComeAgain(t *testing.T) {
	for name, c := range map[string]struct {
		damage func(path string) error
		kept   uint // how many blocks of a large file are kept
	}{
		"edited":    {func(path string) error { return edit(path, 5000) }, uint(large/block - 1)},
		"cut short": {func(path string) error { return os.Truncate(path, 2*block+1) }, 2},
		"deleted":   {os.Remove, 0},
		"a link":    {func(path string) error { return errors.Join(os.Remove(path), os.Symlink("b", path)) }, 0},
		"a pipe":    {func(path string) error { return errors.Join(os.Remove(path), syscall.Mkfifo(path, 0o644)) }, 0},
	} {
		for _, v := range []version{file("a", 2, randomContent(1, 3*block)), file("a", 2, randomContent(1, large)), file("", 2, randomContent(1, 3*block))} {
			for _, whileClosed := range []bool{false, true} {
				t.Run(fmt.Sprintf("%s %q %d whileClosed=%v", name, v.Name, v.Size, whileClosed), func(t *testing.T) {
					d, other := newDevice(t), file("b", 1, "b")
					d.install(v, other)
					damage := func() { must.NoError(t, c.damage(d.path(filePath(&v.Certificate)))) }
					if whileClosed {
						damage()
						d = d.reopen()
						damage = func() {}
					}
					d.scrubFor(3*time.Second, damage)
					if _, err := os.Lstat(d.path(filePath(&v.Certificate))); !isNotExist(err) || d.Space().Damaged != 1 {
						t.Fatalf("stat of the damaged file: %v; %+v", err, d.Space())
					}
					d = d.reopen()
					d.wantRefused(file(v.Name, 1, "older"), ErrOlder)
					if v.Size == uint64(large) {
						d.wantBlocks(v, c.kept)
					}
					d.install(v)
					must.NoError(t, d.verify(t.Context(), &v.Certificate))
					if !d.File(other.FileID()).Whole || d.Space().Damaged != 0 {
						t.Errorf("afterwards: %+v", d.Space())
					}
				})
			}
		}
	}
}

// There are too many files for the pass of hashing to reach all the edited ones in time,
// so only the stat check can find them.
func TestEditIsFoundByTheStatCheck(t *testing.T) {
	d, all := newDevice(t), []version{}
	for i := range 2 * statChecksPerStep {
		all = append(all, file(fmt.Sprint(i), 1, "content"))
		d.receive(all[i]).Close()
	}
	d.commit()
	editSome := func(some []version) func() {
		return func() {
			for _, v := range some {
				must.NoError(t, edit(d.path(filePath(&v.Certificate)), 0))
			}
		}
	}
	if found := d.scrubFor(4*time.Second, editSome(all[:20])); len(found) != 20 {
		t.Errorf("found %d of 20 edits while running", len(found))
	}
	editSome(all[20:40])()
	if found := d.reopen().scrubFor(time.Second); len(found) != 20 {
		t.Errorf("found %d of 20 edits after a start", len(found))
	}
	if kept := len(hashFiles(d.path(dirDamaged))); kept != maxQuarantined {
		t.Errorf("%d copies are quarantined", kept)
	}
}

func TestEditedCopyIsQuarantinedAndNeverWrittenTo(t *testing.T) {
	d, v := newDevice(t), file("maps/"+strings.Repeat("я", 127), 1, randomContent(1, large))
	d.install(v)
	var seen []bool
	d.Watch(func(_ *certs.Certificate, present bool) { seen = append(seen, present) })
	must.NoError(t, edit(d.path(filePath(&v.Certificate)), 0))
	wantError(t, d.Mend(t.Context(), &v.Certificate, func(uint64) {}), certs.ErrAltered)
	d.install(v)
	d.wantFiles(v)
	d.wantIncomingAndTrees(0, 1)
	if string(must.Get(os.ReadFile(d.onlyMatch("damaged/*яя")))) != "bad"+v.content[3:] || fmt.Sprint(seen) != "[false true]" {
		t.Errorf("the edit is lost, or the watcher saw %v", seen)
	}
}

func TestDamagedTreeIsRebuiltWithNoPeer(t *testing.T) {
	for name, damage := range map[string]func(string) error{"deleted": os.Remove, "edited": func(path string) error { return edit(path, 3000) }} {
		for _, byPeer := range []bool{false, true} {
			d, v := newDevice(t), file("a", 1, randomContent(1, large))
			d.install(v)
			d.Watch(func(*certs.Certificate, bool) { t.Errorf("%s: the file has changed", name) })
			must.NoError(t, damage(d.onlyMatch("trees/*")))
			if byPeer {
				_, err := d.Read(&v.Certificate, nil, 0, v.Blocks())
				wantError(t, err, certs.ErrAltered)
			}
			d.scrubFor(3 * time.Second)
			d.reopen().wantFiles(v)
			d.wantIncomingAndTrees(0, 1)
		}
	}
}

// There are so many other files that the stat check would seldom reach this one in its
// first step by chance.
func TestTreeThatIsMissingAtAStartIsRebuiltFirst(t *testing.T) {
	d := newDevice(t)
	d.install(file("a", 1, randomContent(1, large)))
	for i := range 5 * statChecksPerStep {
		d.receive(file(fmt.Sprint(i), 1, "content")).Close()
	}
	d.commit()
	for range 3 {
		must.NoError(t, os.Remove(d.onlyMatch("trees/*")))
		d = d.reopen()
		d.scrubFor(time.Second)
		d.wantIncomingAndTrees(0, 1)
	}
}

func TestDamagedFileThatNobodyWantsIsForgotten(t *testing.T) {
	d := newDevice(t)
	d.install(file("a", 1, randomContent(1, large)), file("b", 1, "while wanted"))
	must.NoError(t, edit(d.path("files/maps/b"), 0))
	d.scrubFor(3 * time.Second)
	d.SetLimits(Limits{Wanted: func(string, string) bool { return false }})
	must.NoError(t, edit(d.path("files/maps/a"), 0))
	d.scrubFor(3 * time.Second)
	d.wantFiles()
	d.wantIncomingAndTrees(0, 0)
	if d.Space().Damaged != 0 || d.Space().Used != 0 {
		t.Errorf("%+v", d.Space())
	}
}

func TestIntactBlocksAreKeptWithinAFullQuota(t *testing.T) {
	d, v := newDevice(t), file("a", 1, randomContent(1, large))
	d.install(v)
	d.SetLimits(Limits{Quota: v.Size})
	must.NoError(t, edit(d.path("files/maps/a"), 0))
	d.scrubFor(3 * time.Second)
	d.wantBlocks(v, uint(large/block-1))
}

// Each run has time to hash an eighth of the file. A scrub that always began at the same
// place could not find both offsets. A correct scrub fails this test less than once in
// 10^10 tries.
func TestShortRunsFindCorruptionAnywhere(t *testing.T) {
	v := file("a", 1, randomContent(1, 8*scrubBytesPerStep))
	for _, offset := range []int64{3 * scrubBytesPerStep, 8*scrubBytesPerStep - 10} {
		d := newDevice(t)
		d.install(v)
		d.corruptSilently(v, offset)
		for runs := 0; d.File(v.FileID()).Whole; runs++ {
			if runs == 200 {
				t.Fatalf("corruption at %d is never found", offset)
			}
			d.scrubFor(time.Second)
		}
	}
}

func TestScrubLimitsItsRateSlowsForReadersAndRepeats(t *testing.T) {
	d, v := newDevice(t), file("a", 1, randomContent(1, 20*scrubBytesPerStep))
	d.install(v)
	sc := &scrubber{Store: d.Store, report: func(error) {}}
	stepsThatRead := func(steps int, before func()) (count int) {
		for range steps {
			before()
			sc.buf = nil
			sc.step(t.Context())
			if sc.buf != nil {
				count++
			}
		}
		return count
	}
	if n := stepsThatRead(3*busySteps, func() { must.Get(d.Read(&v.Certificate, nil, 0, 1)) }); n != 3 {
		t.Errorf("%d steps beside a reader, want 3", n)
	}
	if n := stepsThatRead(100, func() {}); n < 20-4 || n > 2*20 {
		t.Errorf("a pass took %d more steps", n)
	}
	d.corruptSilently(v, 5000)
	sc.steps += passSteps
	stepsThatRead(100, func() {})
	if d.File(v.FileID()).Whole {
		t.Error("there is no second pass")
	}
}

func TestScrubOfAnIntactStoreWritesNothing(t *testing.T) {
	d := newDevice(t)
	d.install(file("small", 1, "a"), file("large", 1, randomContent(1, large)), file("empty", 1, ""), withdrawal("gone", 2))
	d.receivePartly(file("next", 1, randomContent(2, large)), 5).Close()
	d = d.reopen()
	wantUnwritten(t, d.dir, func() {
		past := time.Unix(1e9, 0)
		if found := d.scrubFor(10 * time.Minute); len(found) > 0 || d.Pending() {
			t.Errorf("found %v; a commit is due: %v", found, d.Pending())
		}
		must.NoError(t, filepath.WalkDir(d.dir, func(path string, e fs.DirEntry, err error) error {
			if !e.IsDir() && must.Get(e.Info()).Sys().(*syscall.Stat_t).Atim.Nano() != past.UnixNano() {
				t.Errorf("the access time of %s was written", path)
			}
			return err
		}))
	})
}

func TestLinkInPlaceOfAFolderIsNotFollowed(t *testing.T) {
	d := newDevice(t)
	d.install(file("uk/journal", 1, "a"))
	must.NoError(t, os.RemoveAll(d.path("files/maps/uk")))
	for _, name := range []string{"uk", "fr", "de"} {
		must.NoError(t, os.Symlink("../..", d.path("files/maps/"+name)))
	}
	d.scrubFor(3 * time.Second)
	must.Get(os.Stat(d.path("journal")))
	v := file("fr/format", 1, "b")
	d.install(v, withdrawal("de/format", 1))
	if got, _ := os.ReadFile(d.path(formatFile)); string(got) != formatLine {
		t.Errorf("the store's own file has become %q", got)
	}
	d.wantFiles(v)
}
