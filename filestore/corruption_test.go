package filestore

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"broadside/certs"
	"broadside/internal/test/must"
)

func TestPartCorruptedWhileItWaitsIsNotInstalled(t *testing.T) {
	const huge = (recheckBlocks + 2*fanout) * block
	for _, c := range []struct {
		name       string
		size, lost int
		path       func(storageID) string
		offsets    []int
	}{
		{"a small file", 20 * block, 1, incomingPath, []int{3 * block}},
		{"a large file", huge, 2, incomingPath, []int{3 * block, huge - 5*block}},
		{"a tree", large, fanout, treePath, []int{block + 9}},
	} {
		v := file("a", 2, randomContent(1, c.size))
		for _, restart := range []bool{true, false} {
			t.Run(fmt.Sprint(c.name, ", restart ", restart), func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					d, old, blocks := newDevice(t), file("a", 1, "old"), v.Blocks()-v.Nodes()
					d.install(old)
					in := d.receivePartly(v, blocks-1)
					in.Close()
					d.commit()
					if restart {
						d = d.reopen()
					} else {
						time.Sleep(21 * 24 * time.Hour)
					}
					for _, offset := range c.offsets {
						must.NoError(t, overwrite(d.path(c.path(in.partial.storageID)), int64(offset), []byte("bad")))
					}
					in = d.begin(v)
					must.NoError(t, v.write(in, v.Blocks()-1, v.Blocks()))
					d.commit()
					_, err := in.Result()
					wantError(t, err, certs.ErrAltered)
					in.Close()
					d = d.reopen()
					d.wantFiles(old)
					d.wantBlocks(v, uint(blocks)-uint(c.lost))
					d.install(v)
					d.wantFiles(v)
				})
			})
		}
	}
}

// The index is deleted at the end, to show that the journal has been repaired.
func TestDamageInMidJournalIsRepairedFromTheIndex(t *testing.T) {
	d, wantIntact := newPopulatedDevice(t)
	size := d.journalSizeOnDisk()
	for offset := int64(0); offset < size; offset += size/12 + 1 {
		dir := d.snapshot()
		must.NoError(t, overwrite(filepath.Join(dir, journalFile), min(offset, size-3), []byte("bad")))
		must.NoError(t, openDevice(t, dir).Close())
		must.NoError(t, os.Remove(filepath.Join(dir, indexFile)))
		wantIntact(openDevice(t, dir))
	}
}

func (d *device) journalSizeOnDisk() int64 { return must.Get(os.Stat(d.path(journalFile))).Size() }

func TestRebuildGetsPastABadRecord(t *testing.T) {
	d, kept := newDevice(t), file("kept", 1, "kept")
	start := d.journalSizeOnDisk()
	d.SetSubscriptions([]string{"maps"})
	d.commit()
	end := d.journalSizeOnDisk()
	d.install(kept, withdrawal("gone", 2))
	must.NoError(t, d.Close())
	for offset := start; offset < end; offset++ {
		dir := d.snapshot()
		must.NoError(t, overwrite(filepath.Join(dir, journalFile), offset, []byte{^must.Get(os.ReadFile(d.path(journalFile)))[offset]}))
		must.NoError(t, os.Remove(filepath.Join(dir, indexFile)))
		damaged := openDevice(t, dir)
		damaged.wantFiles(kept)
		damaged.wantRefused(file("gone", 1, "gone"), ErrOlder)
		if cause := damaged.Rebuilt(); cause == nil || !strings.Contains(cause.Error(), "1 range of it") {
			t.Fatalf("byte %d: the report is %v", offset, cause)
		}
	}
}

func TestOneBadReadCostsNoFile(t *testing.T) {
	d, v := newDevice(t), file("a", 1, randomContent(1, large))
	d.install(v)
	path := d.path("files/maps/a")
	must.NoError(t, overwrite(path, 0, []byte("bad")))
	_, err := d.Read(&v.Certificate, nil, 0, v.Blocks())
	wantError(t, err, certs.ErrAltered)
	must.NoError(t, overwrite(path, 0, []byte(v.content[:3])))
	d.Watch(func(*certs.Certificate, bool) { t.Error("the file was removed from the files folder") })
	must.NoError(t, d.Mend(t.Context(), &v.Certificate, func(uint64) {}))
	d.wantFiles(v)
}
