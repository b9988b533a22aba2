package filestore

import (
	"crypto/sha256"
	"math"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/google/go-cmp/cmp"

	"broadside/certs"
	"broadside/internal/test/must"
)

func catalogueBy(signer *certs.Signer, number uint32, names ...string) version {
	return signedBy(signer, "", number, string(certs.MarshalCatalogue(names)))
}

// robbed has what a thief's key signed, and has heard of the key that replaces it.
func robbed(t *testing.T) (d *device, named version) {
	d, named = newDevice(t), file("named", math.MaxUint32, "the thief's")
	d.install(catalogueBy(key1, math.MaxUint32, "named"), named, file("deep/planted", 1, noise(1, 400_000)), withdrawal("gone", 1))
	d.receivePart(file("begun", 1, noise(2, 400_000)), 10).Close()
	must.Get(d.AddProvider(key2.Provider()))
	d.commit()
	return d, named
}

func (d *device) wantInView(versions ...version) {
	d.t.Helper()
	want := map[string][sha256.Size]byte{}
	for _, v := range versions {
		want["maps/"+v.Name] = v.SHA256
	}
	if diff := cmp.Diff(want, list(d.path(dirFiles))); diff != "" {
		d.t.Fatal(diff)
	}
}

func (d *device) wantSwept(named version) {
	d.t.Helper()
	d.wantInView(named)
	if want := sortIDs([]certs.FileID{named.FileID(), certs.NewFileID("maps", "")}); !slices.Equal(d.IDs(), want) {
		d.t.Fatalf("%d files are known, want only the catalogue and %s", len(d.IDs()), named.Name)
	}
	d.wantBodies(0, 0)
	d.commit()
	if d.Pending() {
		d.t.Fatal("something is still pending")
	}
}

func TestNewCatalogueSweepsAwayWhatItDoesNotName(t *testing.T) {
	d, named := robbed(t)
	if len(list(d.path(dirFiles))) != 2 {
		t.Fatal("files went before the new key had said anything")
	}
	var removed []string
	d.Watch(func(c *certs.Certificate, _ bool) { removed = append(removed, c.Name) })
	d.install(catalogueBy(key2, 1, "named"))
	d.wantSwept(named)
	if !slices.Equal(removed, []string{"deep/planted"}) {
		t.Errorf("the watcher heard of %q", removed)
	}
	d = d.reopen()
	d.wantSwept(named)

	must.NoError(t, d.Close())
	must.NoError(t, os.Remove(d.path("index.db")))
	openDevice(t, d.dir).wantSwept(named)
}

func TestSweepIsFinishedAfterAPowerCut(t *testing.T) {
	d, named := robbed(t)
	d.receive(catalogueBy(key2, 1, "named")).Close()
	d.committing.Lock()
	_, _, err := d.Store.commit()
	must.NoError(t, err)
	d.committing.Unlock()
	d = d.crash()
	must.Get(os.Stat(filepath.Join(d.dir, dirFiles, "maps/deep/planted")))
	if !d.Pending() {
		t.Fatal("nothing asks for a commit")
	}
	d.commit()
	d.wantSwept(named)
}

func TestSweepSparesThePresentKey(t *testing.T) {
	d, named := robbed(t)
	later, begun := signedBy(key2, "later", 1, "ahead of its catalogue"), signedBy(key2, "begun", 1, noise(2, 400_000))
	d.install(later)
	d.wantBlocks(begun, 10)
	d.install(catalogueBy(key2, 1, "named"))
	d.wantInView(named, later)
	d.wantBlocks(begun, 10)
}

func TestUnreadableCatalogueSweepsNothing(t *testing.T) {
	d, _ := robbed(t)
	d.install(signedBy(key2, "", 1, "\x02of a later format"))
	if len(list(d.path(dirFiles))) != 2 || d.Pending() {
		t.Fatalf("%d files are left; pending: %v", len(list(d.path(dirFiles))), d.Pending())
	}
}

func TestThiefsLargeVersionMakesWay(t *testing.T) {
	d := newDevice(t)
	d.SetLimits(Limits{Quota: 100_000})
	d.install(file("map", math.MaxUint32, noise(1, 99_000)))
	must.Get(d.AddProvider(key2.Provider()))
	genuine := signedBy(key2, "map", 1, noise(2, 50_000))
	d.install(genuine)
	d.wantFiles(genuine)
}
