package repo

import (
	"fmt"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"broadside/certs"
	"broadside/internal/test/must"
)

func TestOnlyChangesGetVersions(t *testing.T) {
	d := newDesk(t, "a", "b", "uk/c")
	d.publish(Options{Now: time.Unix(1000, 0)})
	d.expect("a v1", "b v1", "uk/c v1")

	path := filepath.Join(d.folder, "a")
	before := must.Get(os.Stat(path))
	d.write("a", "CONTENT of a")
	must.Do(os.Chtimes(path, before.ModTime(), before.ModTime()))
	report := d.publish(Options{Now: time.Unix(5, 0)})
	equal(t, "report", report, Report{Provider: "maps", KeySerial: 1, Unchanged: 2, Changes: []Change{{Action: Updated, Name: "a", Version: 2, Size: 12}}})
	d.expect("a v2", "b v1", "uk/c v1")
	files := d.open().files
	equal(t, "content", string(d.content(files["a"])), "CONTENT of a")
	equal(t, "times", []int64{files["a"].Published, files["b"].Published}, []int64{5, 1000})
	equal(t, "catalogue with the same names", files[""].Version, 1)

	d.write("empty", "")
	d.publish(Options{})
	d.expect("a v2", "b v1", "empty v1", "uk/c v1")
	catalogue := d.open().files[""]
	equal(t, "catalogue with a new name", []int{int(catalogue.Version), int(catalogue.Priority)}, []int{2, 255})
}

func TestNothingIsWrittenWhenNothingChanged(t *testing.T) {
	d := newDesk(t, "a", "gone", "kept")
	d.write("empty", "")
	d.publish(Options{})
	d.remove("gone")
	d.publish(Options{Prune: true})
	d.remove("kept")
	past := time.Unix(1e9, 0)
	walk := func(visit func(path string)) {
		must.Do(filepath.WalkDir(d.repo, func(path string, _ fs.DirEntry, err error) error { visit(path); return err }))
	}
	walk(func(path string) { must.Do(os.Chtimes(path, past, past)) })
	d.publish(Options{})
	walk(func(path string) { equal(t, path, must.Get(os.Stat(path)).ModTime(), past) })
}

func TestManyFilesShareOneSignature(t *testing.T) {
	d := newDesk(t)
	const count = 500
	for i := range count {
		d.write(fmt.Sprintf("%d/%d", i%7, i), fmt.Sprint(i%400))
	}
	d.publish(Options{})
	trust := certs.NewTrust(d.authority)
	must.Get(trust.Add(d.signer.Provider()))
	for _, c := range d.open().files {
		must.Do(trust.Check(c))
		d.content(c)
	}
	equal(t, "signatures, with the record's", trust.Signatures(), 2)
	if size := must.Get(os.Stat(filepath.Join(d.repo, ManifestName("maps")))).Size(); size > 130*count {
		t.Errorf("the manifest has %d bytes for each file", size/count)
	}
}

func TestPriorityStaysUntilItIsSetAgain(t *testing.T) {
	d := newDesk(t, "a")
	d.publish(Options{Priority: new(uint8(9))})
	d.write("a", "changed")
	d.write("b", "new")
	d.publish(Options{})
	d.expect("a v2 p9", "b v1")
	d.publish(Options{Priority: new(uint8(0))})
	d.expect("a v3", "b v1")
	refused(t, d.try(Options{Priority: new(uint8(255))}), "0 to 254")
}

func TestPrune(t *testing.T) {
	d := newDesk(t, "Cams.ov2", "b", "c")
	d.publish(Options{})
	d.remove("Cams.ov2")
	d.write("cams.ov2", "content of Cams.ov2")
	equal(t, "kept", d.publish(Options{}).Kept, []string{"Cams.ov2"})
	d.expect("Cams.ov2 v1", "b v1", "c v1", "cams.ov2 v1")
	d.publish(Options{Prune: true})
	d.expect("Cams.ov2 v2 withdrawn", "b v1", "c v1", "cams.ov2 v1")

	d.remove("b")
	d.remove("c")
	before := snapshot(d.repo)
	refused(t, d.try(Options{Prune: true}), "2 of 3", "--force")
	equal(t, "after a refusal", snapshot(d.repo), before)
	d.publish(Options{Prune: true, Force: true})
	d.write("b", "content of b")
	equal(t, "back again", d.publish(Options{}).Changes, []Change{{Action: Added, Name: "b", Version: 3, Size: 12}})
	d.expect("Cams.ov2 v2 withdrawn", "b v3", "c v2 withdrawn", "cams.ov2 v1")
}

func TestANameOutranksThoseItDisplaces(t *testing.T) {
	d := newDesk(t, "a-b")
	for _, content := range []string{"1", "2", "3"} {
		d.write("a", content)
		d.publish(Options{})
	}
	d.remove("a")
	d.write("a/b/c", "file becomes folder")
	d.publish(Options{})
	d.expect("a v4 withdrawn", "a-b v1", "a/b/c v4")

	d.write("a/later", "a device may still hold a v3")
	d.write("a/b/c", "changed")
	d.publish(Options{})
	d.expect("a v4 withdrawn", "a-b v1", "a/b/c v5", "a/later v4")

	d.remove("a")
	d.write("a", "folder becomes file")
	d.publish(Options{Prune: true})
	d.expect("a v6", "a-b v1", "a/b/c v6 withdrawn", "a/later v5 withdrawn")
}

func TestBlobsAreRepaired(t *testing.T) {
	d := newDesk(t, "missing", "whole", "vanished")
	d.write("short", strings.Repeat("x", 3*certs.BlockSize))
	d.publish(Options{})
	before := snapshot(d.repo)
	must.Do(os.Remove(d.blobPath("missing")))
	must.Do(os.Remove(d.blobPath("")))
	must.Do(os.Truncate(d.blobPath("short"), 3*certs.BlockSize))
	equal(t, "repaired", d.publish(Options{}).Repaired, []string{"missing", "short", ""})
	equal(t, "repository", snapshot(d.repo), before)

	must.Do(os.Remove(d.blobPath("vanished")))
	d.remove("vanished")
	equal(t, "lost", d.publish(Options{}).Lost, []string{"vanished"})
}

func TestNewKeyCertifiesEverythingAgain(t *testing.T) {
	d := newDesk(t, "changed", "kept", "same", "withdrawn")
	d.publish(d.withLedger(Options{}))
	d.remove("withdrawn")
	d.publish(d.withLedger(Options{Prune: true}))
	d.remove("kept")
	d.write("changed", "anew")
	old, before := d.signer, d.open().files
	d.issue()
	equal(t, "new key", d.publish(d.withLedger(Options{})).NewKey, true)
	d.expect("changed v2", "kept v1", "same v1", "withdrawn v2 withdrawn")
	for name, c := range d.open().files {
		if c.KeySerial != 2 || (c.Blob() == before[name].Blob()) == (name == "changed") {
			t.Errorf("%q: key %d, blob %v", name, c.KeySerial, c.Blob())
		}
	}
	d.signer = old
	refused(t, d.try(Options{}), "key 1 of provider maps has been replaced", "key 2")
}

func TestForeignAndRevokedKeysAreRefused(t *testing.T) {
	d := newDesk(t, "a")
	d.publish(Options{})
	stranger := newDesk(t, "a")
	stranger.repo = d.repo
	refused(t, stranger.try(Options{}), "another CA")

	r := d.open()
	r.record = must.Get(loadKey(filepath.Join(d.ca, caKeyName), certs.ParseCA)).Revoke(r.record)
	must.Do(r.save([]*certs.Signed{r.files["a"]}))
	refused(t, d.try(Options{}), "revoked")
	d.issue()
	d.publish(Options{})
	d.expect("a v1")
}

func TestNewKeyRecoversFromWhatAStolenOneWrote(t *testing.T) {
	d := newDesk(t, "a", "b")
	d.publish(Options{})
	r := d.open()
	a, b := r.files["a"].Certificate, r.files["b"].Certificate
	a.Version, b.Root = math.MaxUint32, a.Root
	must.Do(r.save(must.Get(d.signer.Sign([]certs.Certificate{a, b}))))
	must.Do(os.MkdirAll(filepath.Dir(d.blobPath("b")), 0o755))
	must.Do(os.WriteFile(d.blobPath("b"), []byte("content of a"), 0o644))

	d.write("a", "changed")
	refused(t, d.try(Options{}), "run out", "new key")
	d.issue()
	d.publish(Options{})
	d.expect("a v2", "b v2")
}

func BenchmarkPublish10000Files(b *testing.B) {
	d := newDesk(b)
	for i := range 10_000 {
		d.write(fmt.Sprintf("%d/%d.gpx", i%100, i), strings.Repeat(fmt.Sprint(i, " "), 200))
	}
	b.Run("new", func(b *testing.B) {
		for b.Loop() {
			d.repo = b.TempDir()
			d.publish(Options{})
		}
		b.ReportMetric(float64(must.Get(os.Stat(filepath.Join(d.repo, ManifestName("maps")))).Size()), "manifest-bytes")
	})
	d.repo = b.TempDir()
	d.publish(Options{})
	b.Run("unchanged", func(b *testing.B) {
		for b.Loop() {
			d.publish(Options{})
		}
	})
}

func BenchmarkPublishLargeFile(b *testing.B) {
	for _, size := range []int64{10e6, 200e6} {
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			d := newDesk(b, "large")
			must.Do(os.Truncate(filepath.Join(d.folder, "large"), size))
			b.SetBytes(size)
			b.ReportAllocs()
			for b.Loop() {
				d.publish(Options{})
				must.Do(os.RemoveAll(d.repo))
			}
		})
	}
}
