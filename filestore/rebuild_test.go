package filestore

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"go.etcd.io/bbolt"

	"broadside/certs"
	"broadside/internal/test/must"
)

// newPopulatedDevice returns a closed store with content in it. It also returns a function
// that checks that a copy of the store still has its files, a withdrawal, a revoked key
// and its subscriptions.
func newPopulatedDevice(t *testing.T) (*device, func(*device)) {
	d, fuel := newDevice(t), must.Get(testCA.Issue(seededRandom(7), "fuel", 1))
	versions := []version{file("large", 1, randomContent(1, large))}
	for i := range 60 {
		versions = append(versions, file(fmt.Sprint("f", i), 1, fmt.Sprint(i)))
	}
	for _, v := range versions {
		d.receive(v)
	}
	must.Get(d.AddProvider(fuel.Provider()))
	d.install(file("gone", 1, "gone"))
	must.Get(d.AddProvider(testCA.Revoke(fuel.Provider())))
	d.SetSubscriptions([]string{"maps", "fuel/*.gpx"})
	d.install(withdrawal("gone", 2))
	must.NoError(t, d.Close())
	return d, func(d *device) {
		d.t.Helper()
		d.wantFiles(versions...)
		d.wantRefused(file("gone", 1, "gone"), ErrOlder)
		must.Get(d.AddProvider(fuel.Provider()))
		d.wantRefused(signedBy(fuel, "a", 1, "a"), certs.ErrRetired)
		if got := d.Subscriptions(); !slices.Equal(got, []string{"maps", "fuel/*.gpx"}) {
			d.t.Fatalf("subscriptions: %q", got)
		}
	}
}

func TestZeroedIndexPage(t *testing.T) {
	d, wantIntact := newPopulatedDevice(t)
	page, rebuilds := int64(os.Getpagesize()), 0
	for offset := int64(0); offset < must.Get(os.Stat(d.path(indexFile))).Size(); offset += page {
		dir := d.snapshot()
		must.NoError(t, overwrite(filepath.Join(dir, indexFile), offset, make([]byte, page)))
		damaged := openDevice(t, dir)
		wantIntact(damaged)
		damaged.install(file("next", 1, "next"))
		if damaged.Rebuilt() != nil {
			rebuilds++
		}
		must.NoError(t, damaged.Close())
	}
	if rebuilds == 0 {
		t.Error("no zeroed page caused a rebuild")
	}
}

func TestIndexCutShortOrMissing(t *testing.T) {
	d, wantIntact := newPopulatedDevice(t)
	page := int64(os.Getpagesize())
	sizes, used := []int64{-1, 100, 4*page + 1}, int64(0)
	probe := openDevice(t, d.snapshot())
	must.NoError(t, probe.index.db.view(func(tx *bbolt.Tx) error {
		used = tx.Size()
		return nil
	}))
	for size := int64(0); size < used; size += page {
		sizes = append(sizes, size)
	}
	for _, size := range sizes {
		dir := d.snapshot()
		if index := filepath.Join(dir, indexFile); size < 0 {
			must.NoError(t, os.Remove(index))
		} else {
			must.NoError(t, os.Truncate(index, size))
		}
		damaged := openDevice(t, dir)
		wantIntact(damaged)
		if damaged.Rebuilt() == nil {
			t.Errorf("size %d: the rebuild is not reported", size)
		}
		must.NoError(t, damaged.reopen().Rebuilt())
	}
}

// The index is deleted at the end, to show that the journal has been repaired.
func TestJournalLostOrTorn(t *testing.T) {
	d, wantIntact := newPopulatedDevice(t)
	size := must.Get(os.Stat(d.path(journalFile))).Size()
	for name, damage := range map[string]func(string) error{
		"lost":       os.Remove,
		"cut short":  func(path string) error { return os.Truncate(path, size/2) },
		"torn after": func(path string) error { return overwrite(path, size, []byte(randomContent(1, 50))) },
	} {
		for _, running := range []bool{false, true} {
			t.Run(fmt.Sprint(name, running), func(t *testing.T) {
				damaged := openDevice(t, d.snapshot())
				if !running {
					must.NoError(t, damaged.Close())
				}
				must.NoError(t, damage(damaged.path(journalFile)))
				if !running {
					damaged = openDevice(t, damaged.dir)
				}
				damaged.install(withdrawal("later", 2))
				must.NoError(t, damaged.Close())
				must.NoError(t, os.Remove(damaged.path(indexFile)))
				damaged = openDevice(t, damaged.dir)
				wantIntact(damaged)
				damaged.wantRefused(withdrawal("later", 2), ErrHeld)
			})
		}
	}
}

func TestLosingBothIsReported(t *testing.T) {
	d := newDevice(t)
	must.NoError(t, d.Rebuilt())
	d.install(file("a", 1, "a"))
	must.NoError(t, d.Close())
	must.NoError(t, os.Remove(d.path(indexFile)))
	must.NoError(t, os.Remove(d.path(journalFile)))
	if openDevice(t, d.dir).Rebuilt() == nil || len(hashFiles(d.path(dirFiles))) != 1 {
		t.Error("want a report, and the file left in place")
	}
}

func TestJournalStaysBounded(t *testing.T) {
	d := newDevice(t)
	var last []string
	for i := range 40 {
		last = []string{fmt.Sprint(i), strings.Repeat("x", 100_000)}
		d.SetSubscriptions(last)
		d.commit()
	}
	if size := d.disk.journalSize(); size > 2<<20 {
		t.Errorf("the journal has %d bytes", size)
	}
	must.NoError(t, d.Close())
	must.NoError(t, os.Remove(d.path(indexFile)))
	if !slices.Equal(openDevice(t, d.dir).Subscriptions(), last) {
		t.Error("the last change was lost")
	}
}
