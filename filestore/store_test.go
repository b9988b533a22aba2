package filestore

import (
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"broadside/certs"
	"broadside/internal/test/must"
)

func TestSizesAtBoundaries(t *testing.T) {
	sizes := []int{0, 1}
	for _, edge := range []int{block, 2 * block, fanout * block, 2 * fanout * block, fanout * fanout * block} {
		sizes = append(sizes, edge-1, edge, edge+1)
	}
	for _, size := range sizes {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			d, v := newDevice(t), file("a", 1, randomContent(1, size))
			must.NoError(t, v.write(d.begin(v), 0, v.Blocks()))
			d.wantFiles()
			if outcomes := d.commit(); len(outcomes) != 1 || outcomes[0].Err != nil {
				t.Fatalf("outcomes: %v", outcomes)
			}
			d.reopen().wantFiles(v)
		})
	}
}

func TestAwkwardNames(t *testing.T) {
	d := newDevice(t)
	var versions []version
	for _, name := range []string{"FR:radars:all.zip", "maps /a.", strings.Repeat("я", 127), "å.gpx", ".hidden", "a.new", strings.Repeat("d/", 31) + "f"} {
		versions = append(versions, file(name, 1, name))
	}
	d.install(versions...)
	d.install(file("Cams.ov2", 1, "old"), withdrawal("Cams.ov2", 2), file("cams.ov2", 1, "new"))
	d.reopen().wantFiles(append(versions, file("cams.ov2", 1, "new"))...)
}

func TestReaderSeesWholeVersions(t *testing.T) {
	d, contents := newDevice(t), []string{randomContent(1, large), randomContent(2, large/2)}
	d.install(file("a", 1, contents[1]))
	stop := make(chan struct{})
	var reader sync.WaitGroup
	defer reader.Wait()
	defer close(stop)
	reader.Go(func() {
		for {
			if got, err := os.ReadFile(d.path("files/maps/a")); !slices.Contains(contents, string(got)) {
				t.Errorf("read %d bytes of neither version: %v", len(got), err)
				return
			}
			select {
			case <-stop:
				return
			default:
			}
		}
	})
	for n := uint32(2); n < 12; n++ {
		d.install(file("a", n, contents[n%2]))
	}
	d.wantIncomingAndTrees(0, 1)
}

func TestRefusals(t *testing.T) {
	d, held := newDevice(t), file("a", 2, "two")
	d.install(held)
	forged := file("a", 3, "three")
	forged.Version = 4
	untrusted := must.Get(must.Get(certs.NewCA(seededRandom(9))).Issue(seededRandom(10), "fuel", 1))
	_, err := d.AddProvider(untrusted.Provider())
	wantError(t, err, certs.ErrUntrusted)

	d.wantRefused(held, ErrHeld)
	d.wantRefused(file("a", 1, "one"), ErrOlder)
	d.wantRefused(forged, certs.ErrForged)
	d.wantRefused(signedBy(untrusted, "b", 1, "b"), certs.ErrUntrusted)
	if d.Pending() || len(d.IDs()) != 1 {
		t.Error("something of a refused version was kept")
	}

	late := d.receive(file("b", 1, "b"))
	must.Get(d.AddProvider(testCA.Revoke(key1.Provider())))
	d = d.reopen()
	_, err = late.Result()
	wantError(t, err, certs.ErrRetired)
	d.wantRefused(file("a", 3, "three"), certs.ErrRetired)
	d.wantFiles(held)
}

func TestWriteOfTheWrongLength(t *testing.T) {
	in := newDevice(t).begin(file("a", 1, "abc"))
	for _, bad := range []struct{ first, end, size uint32 }{{0, 1, 2}, {0, 2, 3}, {1, 0, 0}} {
		if in.Write(bad.first, bad.end, make([]byte, bad.size)) == nil {
			t.Errorf("%+v was taken", bad)
		}
	}
}

func TestNewKeyMovesNothing(t *testing.T) {
	d, content := newDevice(t), randomContent(1, large)
	d.install(file("a", 7, content))
	d.receivePartly(file("b", 1, content), 10).Close()
	before := must.Get(os.Stat(d.path("files/maps/a")))

	must.Get(d.AddProvider(key2.Provider()))
	again := signedBy(key2, "a", 1, content)
	if !d.begin(again).Complete() {
		t.Fatal("content that is held has to come again")
	}
	d = d.reopen()
	d.wantFiles(again)
	d.wantBlocks(signedBy(key2, "b", 1, content), 10)
	if !os.SameFile(before, must.Get(os.Stat(d.path("files/maps/a")))) {
		t.Error("the file was replaced")
	}
}

func TestLaterCertificateDuringACommit(t *testing.T) {
	d, content := newDevice(t), randomContent(1, large)
	d.receive(file("a", 1, content))
	c := d.plan()
	later := file("a", 2, content)
	d.begin(later)
	must.NoError(t, d.execute(c))
	d = d.reopen()
	d.wantFiles(later)
	d.wantIncomingAndTrees(0, 1)
}

func TestWithdrawal(t *testing.T) {
	d, old, other := newDevice(t), file("uk/north/a", 1, randomContent(1, large)), file("b", 1, "b")
	d.install(old, other, withdrawal("uk/north/a", 2), withdrawal("uk/north/a", 3), withdrawal("never/held", 2))
	d = d.reopen()
	d.wantFiles(other)
	d.wantIncomingAndTrees(0, 0)
	d.wantRefused(old, ErrOlder)
	_, err := os.Stat(d.path("files/maps/uk"))
	wantError(t, err, fs.ErrNotExist)

	back := file("uk/north/a", 4, "")
	d.install(back)
	d.wantFiles(other, back)
}

func TestDamagedFileIsFetchedAgain(t *testing.T) {
	for name, damage := range map[string]func(path string) error{
		"altered":   func(path string) error { return overwrite(path, 5000, []byte("bad")) },
		"cut short": func(path string) error { return os.Truncate(path, 5000) },
		"removed":   os.Remove,
		"a folder":  func(path string) error { must.NoError(t, os.Remove(path)); return os.Mkdir(path, 0o755) },
	} {
		for _, size := range []int{3 * block, large} {
			t.Run(fmt.Sprint(name, size), func(t *testing.T) {
				d, v := newDevice(t), file("a", 2, randomContent(1, size))
				d.install(v)
				d.Changes()
				must.NoError(t, damage(d.path("files/maps/a")))
				if name != "altered" && d.crash().File(v.FileID()).Whole {
					t.Error("Open does not notice")
				}
				_, err := d.Read(&v.Certificate, nil, 0, v.Blocks())
				wantError(t, err, certs.ErrAltered)
				if !slices.Equal(d.Changes(), []certs.FileID{v.FileID()}) {
					t.Error("the damage is not among the changes")
				}
				d = d.reopen()
				d.wantRefused(file("a", 1, "older"), ErrOlder)
				d.install(v)
				d.wantFiles(v)
			})
		}
	}
}

func overwrite(path string, offset int64, b []byte) error {
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer f.Close()
	_, err = f.WriteAt(b, offset)
	return err
}

func TestSecondOpen(t *testing.T) {
	d := newDevice(t)
	_, err := Open(d.dir, certs.NewTrust())
	wantError(t, err, ErrLocked)
	d.install(file("a", 1, "a"))
	d.reopen().wantFiles(file("a", 1, "a"))
}

// wantUnwritten checks that use writes nothing in dir. It first sets all the times in dir
// to the past, so that any write shows.
func wantUnwritten(t *testing.T, dir string, use func()) {
	t.Helper()
	past, before := time.Unix(1e9, 0), hashFiles(dir)
	root := must.Get(os.OpenRoot(dir))
	defer root.Close()
	must.NoError(t, fs.WalkDir(root.FS(), ".", func(name string, _ fs.DirEntry, _ error) error { return root.Chtimes(name, past, past) }))
	use()
	must.NoError(t, fs.WalkDir(root.FS(), ".", func(name string, e fs.DirEntry, err error) error {
		if !must.Get(e.Info()).ModTime().Equal(past) {
			t.Errorf("%s was written", name)
		}
		return err
	}))
	if diff := cmp.Diff(before, hashFiles(dir)); diff != "" {
		t.Error(diff)
	}
}

func TestLaterFormatIsLeftAlone(t *testing.T) {
	dir := t.TempDir()
	must.NoError(t, os.WriteFile(dir+"/format", []byte("broadside store 2\n"), 0o644))
	wantUnwritten(t, dir, func() {
		if _, err := Open(dir, certs.NewTrust()); err == nil || !strings.Contains(err.Error(), "upgrade broadside") {
			t.Errorf("got %v", err)
		}
	})
}

func TestReadingWritesNothing(t *testing.T) {
	d, v, arriving := newDevice(t), file("a", 1, randomContent(1, large)), file("b", 1, randomContent(2, large))
	d.install(v)
	d.receivePartly(arriving, 10)
	d.SetSubscriptions([]string{"maps"})
	must.NoError(t, d.Close())
	wantUnwritten(t, d.dir, func() {
		d := openDevice(t, d.dir)
		must.Get(d.AddProvider(key1.Provider()))
		d.SetSubscriptions([]string{"maps"})
		d.wantFiles(v)
		d.wantRefused(v, ErrHeld)
		d.wantBlocks(arriving, 10)
		d.wantBlocks(file("c", 1, "never sent"), 0)
		must.NoError(t, d.Close())
	})
}

func TestTwoWritersOnOneVersion(t *testing.T) {
	d := newDevice(t)
	for n := uint32(1); n <= 5; n++ {
		v := file("a", n, randomContent(byte(n), large))
		var group sync.WaitGroup
		for _, start := range []uint32{0, v.Blocks() / 2} {
			in := d.begin(v)
			group.Go(func() {
				defer in.Close()
				err := v.write(in, 0, v.Nodes())
				for i := uint32(0); i < v.Blocks() && err == nil; i++ {
					b := (start + i) % v.Blocks()
					err = v.write(in, b, b+1)
					if err == nil && i%100 == 0 {
						_, err = d.Commit()
					}
				}
				if err != nil {
					t.Error(err)
				}
			})
		}
		group.Wait()
		d.commit()
		d.wantFiles(v)
		d.wantIncomingAndTrees(0, 1)
	}
}

func TestVersionThatRevertsToTheHeldContentWinsOverOneInBetween(t *testing.T) {
	d, back := newDevice(t), file("a", 3, "first")
	d.install(file("a", 1, "first"))
	d.receive(file("a", 2, "second")).Close()
	d.install(back)
	d.wantFiles(back)
}
