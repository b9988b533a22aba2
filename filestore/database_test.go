package filestore

import (
	"errors"
	"os"
	"slices"
	"testing"

	"go.etcd.io/bbolt"

	"broadside/certs"
	"broadside/internal/test/must"
)

// A wrong count in a page's header hides some entries, and leaves the others intact.
func TestEntriesThatTheIndexHasLost(t *testing.T) {
	d, wantIntact := newPopulatedDevice(t)
	lose := func(name bucket, key []byte) func(*bbolt.Tx) error {
		return func(tx *bbolt.Tx) error { return tx.Bucket([]byte{byte(name)}).Delete(key) }
	}
	for name, damage := range map[string]func(*bbolt.Tx) error{
		"a revocation": lose(bucketProviders, []byte("fuel")),
		"a file":       lose(bucketFiles, slot(5).key()),
		"a proof":      lose(bucketProofs, slot(5).key()),
		"a bucket":     func(tx *bbolt.Tx) error { return tx.DeleteBucket([]byte{byte(bucketSubscriptions)}) },
	} {
		t.Run(name, func(t *testing.T) {
			damaged := openDevice(t, d.snapshot())
			must.NoError(t, damaged.index.db.update(damage))
			damaged = damaged.reopen()
			wantIntact(damaged)
			wantError(t, damaged.Rebuilt(), errDamaged)
		})
	}
}

func TestIndexThatIsCutShortIsNotOpened(t *testing.T) {
	d, used := newDevice(t), int64(0)
	must.NoError(t, d.index.db.view(func(tx *bbolt.Tx) error {
		used = tx.Size()
		return nil
	}))
	must.NoError(t, d.Close())
	must.NoError(t, os.Truncate(d.path(indexFile), used-1))
	_, err := openDB(d.path(indexFile), os.O_RDONLY, os.OpenFile)
	wantError(t, err, errDamaged)
}

// Without its first pages, bbolt panics when it begins a transaction, with its locks held.
func TestFirstPagesLostWhileOpen(t *testing.T) {
	v, next := file("a", 1, "a"), file("b", 1, "b")
	for name, use := range map[string]func(*device){
		"read":  func(d *device) { d.wantFiles(v) },
		"write": func(d *device) { d.install(next); d.wantFiles(v, next) },
	} {
		t.Run(name, func(t *testing.T) {
			d := newDevice(t)
			d.install(v)
			must.NoError(t, overwrite(d.path(indexFile), 0, make([]byte, 2*os.Getpagesize())))
			use(d)
			wantError(t, d.Rebuilt(), errDamaged)
		})
	}
}

func TestEntryOfALaterFormatIsLeftAlone(t *testing.T) {
	v := file("a", 1, "a")
	record, entry := providerIndexWrite(key1.Provider()), fileIndexWrite(1, &v.Certificate, storageID{1}, whole)
	record.value[0]++
	entry.value[1+len(storageID{})]++
	for _, later := range []indexWrite{record, entry} {
		d := newDevice(t)
		must.NoError(t, d.index.commit([]indexWrite{later}))
		must.NoError(t, d.Close())
		wantUnwritten(t, d.dir, func() {
			if _, err := Open(d.dir, certs.NewTrust()); !errors.Is(err, certs.ErrFormat) {
				t.Errorf("bucket %c: %v", later.bucket, err)
			}
		})
	}
}

func TestEncodingOfALaterKindIsSkipped(t *testing.T) {
	d, v := newDevice(t), file("a", 1, "some content")
	v.Encodings = []certs.Encoding{{Kind: certs.Patch + 1, Size: 1}}
	v.Signed = must.Get(key1.Sign([]certs.Certificate{v.Certificate}))[0]
	if forms := d.Forms(&v.Certificate); !slices.Equal(forms, []certs.Form{certs.Plain}) {
		t.Errorf("forms: %v", forms)
	}
	d.install(v)
	d.reopen().wantFiles(v)
}
