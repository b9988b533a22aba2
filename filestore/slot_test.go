package filestore

import (
	"fmt"
	"os"
	"testing"

	"go.etcd.io/bbolt"

	"broadside/certs"
	"broadside/internal/test/must"
)

func TestSlotsSurviveARestart(t *testing.T) {
	d, a, b := newDevice(t), file("a", 2, "new"), file("b", 1, "b")
	d.install(file("a", 1, "old"))
	d = d.reopen()
	d.install(b, a)
	d = d.reopen()
	d.wantFiles(a, b)
	d.wantSlots(2)
}

// A file has two slots when the index is rebuilt from a journal that has lost a deletion.
func TestLaterOfTwoSlotsWins(t *testing.T) {
	d, old, v := newDevice(t), file("a", 1, "the old one"), file("a", 2, "new")
	d.lastSlot = 1
	d.install(v)
	must.NoError(t, d.index.commit([]indexWrite{fileIndexWrite(1, &old.Certificate, storageID{1}, whole), proofIndexWrite(1, old.Signed)}))
	d = d.reopen()
	d.wantFiles(v)
	if used := d.Space().Used; used != v.Size {
		t.Errorf("%d bytes are counted, want %d", used, v.Size)
	}
	d.commit()
	d.wantSlots(1)
}

func (d *device) wantSlots(want int) {
	d.t.Helper()
	for _, name := range []bucket{bucketFiles, bucketProofs} {
		got := 0
		must.NoError(d.t, d.index.db.view(func(tx *bbolt.Tx) error {
			return scan(tx, name, func(_, _ []byte) error { got++; return nil })
		}))
		if got != want {
			d.t.Errorf("bucket %c has %d slots, want %d", name, got, want)
		}
	}
}

// emptyFiles returns the certificates of empty files, signed in one batch. Such a file is
// complete as soon as it is begun.
func emptyFiles(count int) []*certs.Signed {
	all := make([]certs.Certificate, count)
	empty := file("a", 1, "").Certificate
	for i := range all {
		all[i] = empty
		all[i].Name = fmt.Sprint(i/100, "/", i)
	}
	return must.Get(key1.Sign(all))
}

func TestCommitOfSeveralBatches(t *testing.T) {
	d, all := newDevice(t), emptyFiles(2*maxInstalls+1)
	for _, c := range all {
		must.Get(d.Begin(c)).Close()
	}
	if outcomes := d.commit(); len(outcomes) != len(all) || d.Pending() {
		t.Fatalf("%d outcomes for %d files; pending: %v", len(outcomes), len(all), d.Pending())
	}
	if got := len(hashFiles(d.path(dirFiles))); got != len(all) {
		t.Errorf("%d of %d files are in place", got, len(all))
	}
	d.wantSlots(len(all))
}

// BenchmarkOneCommit begins 10,000 and then 100,000 files, and installs each set with one
// Commit. It reports how many times longer the second set takes. A ratio of 10 means
// linear time.
func BenchmarkOneCommit(b *testing.B) {
	seconds := func(count int) float64 {
		all, dir := emptyFiles(count), b.TempDir()
		s := must.Get(Open(dir, certs.NewTrust(testCA.Authority())))
		must.Get(s.AddProvider(key1.Provider()))
		start := b.Elapsed()
		for _, c := range all {
			must.Get(s.Begin(c)).Close()
		}
		must.Get(s.Commit())
		took := b.Elapsed() - start
		must.NoError(b, s.Close())
		must.NoError(b, os.RemoveAll(dir))
		return took.Seconds()
	}
	for b.Loop() {
		few, many := seconds(10_000), seconds(100_000)
		b.ReportMetric(few, "few-s")
		b.ReportMetric(many, "many-s")
		b.ReportMetric(many/few, "ratio")
	}
}
