package filestore

import (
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

// newDeviceAfterKeyTheft returns a device that holds files signed with a stolen key, and
// has the record of the key that replaces it. named is the only file that the catalogues
// name.
func newDeviceAfterKeyTheft(t *testing.T) (d *device, named version) {
	d = newDevice(t)
	named = file("named", math.MaxUint32, "the thief's")
	d.install(catalogueBy(key1, math.MaxUint32, "named"), named, file("deep/planted", 1, randomContent(1, 400_000)), withdrawal("gone", 1))
	d.receivePartly(file("begun", 1, randomContent(2, 400_000)), 10).Close()
	must.Get(d.AddProvider(key2.Provider()))
	d.commit()
	return d, named
}

func (d *device) wantInFilesFolder(versions ...version) {
	d.t.Helper()
	if diff := cmp.Diff(hashesOf(versions), hashFiles(d.path(dirFiles))); diff != "" {
		d.t.Fatal(diff)
	}
}

func (d *device) wantPurged(named version) {
	d.t.Helper()
	d.wantInFilesFolder(named)
	if want := sortIDs([]certs.FileID{named.FileID(), certs.NewFileID("maps", "")}); !slices.Equal(d.IDs(), want) {
		d.t.Fatalf("%d files are known, want only the catalogue and %s", len(d.IDs()), named.Name)
	}
	d.wantIncomingAndTrees(0, 0)
	d.commit()
	if d.Pending() {
		d.t.Fatal("something is still pending")
	}
}

func TestNewCataloguePurgesWhatItDoesNotName(t *testing.T) {
	d, named := newDeviceAfterKeyTheft(t)
	if len(hashFiles(d.path(dirFiles))) != 2 {
		t.Fatal("files were removed before the new key's catalogue arrived")
	}
	var removed []string
	d.Watch(func(c *certs.Certificate, _ bool) { removed = append(removed, c.Name) })
	d.install(catalogueBy(key2, 1, "named"))
	d.wantPurged(named)
	if !slices.Equal(removed, []string{"deep/planted"}) {
		t.Errorf("the watcher heard of %q", removed)
	}
	d = d.reopen()
	d.wantPurged(named)

	must.NoError(t, d.Close())
	must.NoError(t, os.Remove(d.path("index.db")))
	openDevice(t, d.dir).wantPurged(named)
}

func TestPurgeIsFinishedAfterAPowerCut(t *testing.T) {
	d, named := newDeviceAfterKeyTheft(t)
	d.receive(catalogueBy(key2, 1, "named")).Close()
	d.commitMu.Lock()
	_, _, err := d.Store.commit()
	must.NoError(t, err)
	d.commitMu.Unlock()
	d = d.crash()
	must.Get(os.Stat(filepath.Join(d.dir, dirFiles, "maps/deep/planted")))
	if !d.Pending() {
		t.Fatal("nothing asks for a commit")
	}
	d.commit()
	d.wantPurged(named)
}

func TestPurgeKeepsFilesOfTheCurrentKey(t *testing.T) {
	d, named := newDeviceAfterKeyTheft(t)
	later, begun := signedBy(key2, "later", 1, "ahead of its catalogue"), signedBy(key2, "begun", 1, randomContent(2, 400_000))
	d.install(later)
	d.wantBlocks(begun, 10)
	d.install(catalogueBy(key2, 1, "named"))
	d.wantInFilesFolder(named, later)
	d.wantBlocks(begun, 10)
}

func TestUnreadableCataloguePurgesNothing(t *testing.T) {
	d, _ := newDeviceAfterKeyTheft(t)
	d.install(signedBy(key2, "", 1, "\x02of a later format"))
	if len(hashFiles(d.path(dirFiles))) != 2 || d.Pending() {
		t.Fatalf("%d files are left; pending: %v", len(hashFiles(d.path(dirFiles))), d.Pending())
	}
}

func TestThiefsLargeVersionIsEvicted(t *testing.T) {
	d := newDevice(t)
	d.SetLimits(Limits{Quota: 100_000})
	d.install(file("map", math.MaxUint32, randomContent(1, 99_000)))
	must.Get(d.AddProvider(key2.Provider()))
	genuine := signedBy(key2, "map", 1, randomContent(2, 50_000))
	d.install(genuine)
	d.wantFiles(genuine)
}
