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
	pub := newTestPublisher(t, "a", "b", "uk/c")
	pub.publish(Options{Now: time.Unix(1000, 0)})
	pub.expect("a v1", "b v1", "uk/c v1")

	path := filepath.Join(pub.folder, "a")
	before := must.Get(os.Stat(path))
	pub.write("a", "CONTENT of a")
	must.Do(os.Chtimes(path, before.ModTime(), before.ModTime()))
	report := pub.publish(Options{Now: time.Unix(5, 0)})
	must.Equal(t, "report", report, Report{Provider: "maps", KeySerial: 1, Unchanged: 2, Changes: []Change{{Action: Updated, Name: "a", Version: 2, Size: 12}}})
	pub.expect("a v2", "b v1", "uk/c v1")
	files := pub.open().files
	must.Equal(t, "content", string(pub.content(files["a"])), "CONTENT of a")
	must.Equal(t, "times", []int64{files["a"].Published, files["b"].Published}, []int64{5, 1000})
	must.Equal(t, "catalogue with the same names", files[""].Version, 1)

	pub.write("empty", "")
	pub.publish(Options{})
	pub.expect("a v2", "b v1", "empty v1", "uk/c v1")
	catalogue := pub.open().files[""]
	must.Equal(t, "catalogue with a new name", []int{int(catalogue.Version), int(catalogue.Priority)}, []int{2, 255})
}

func TestNothingIsWrittenWhenNothingChanged(t *testing.T) {
	pub := newTestPublisher(t, "a", "gone", "kept")
	pub.write("empty", "")
	pub.publish(Options{})
	pub.remove("gone")
	pub.publish(Options{Prune: true})
	pub.remove("kept")
	past := time.Unix(1e9, 0)
	walk := func(visit func(path string)) {
		must.Do(filepath.WalkDir(pub.repo, func(path string, _ fs.DirEntry, err error) error { visit(path); return err }))
	}
	walk(func(path string) { must.Do(os.Chtimes(path, past, past)) })
	pub.publish(Options{})
	walk(func(path string) { must.Equal(t, path, must.Get(os.Stat(path)).ModTime(), past) })
}

func TestManyFilesNeedOneSignature(t *testing.T) {
	pub := newTestPublisher(t)
	const count = 500
	for i := range count {
		pub.write(fmt.Sprintf("%d/%d", i%7, i), fmt.Sprint(i%400))
	}
	pub.publish(Options{})
	trust := certs.NewTrust(pub.authority)
	must.Get(trust.Add(pub.signer.Provider()))
	for _, c := range pub.open().files {
		must.Do(trust.Check(c))
		pub.content(c)
	}
	must.Equal(t, "signatures, with the record's", trust.Signatures(), 2)
	if size := must.Get(os.Stat(filepath.Join(pub.repo, ManifestName("maps")))).Size(); size > 130*count {
		t.Errorf("the manifest has %d bytes for each file", size/count)
	}
}

func TestPriorityStaysUntilItIsSetAgain(t *testing.T) {
	pub := newTestPublisher(t, "a")
	pub.publish(Options{Priority: new(uint8(9))})
	pub.write("a", "changed")
	pub.write("b", "new")
	pub.publish(Options{})
	pub.expect("a v2 p9", "b v1")
	pub.publish(Options{Priority: new(uint8(0))})
	pub.expect("a v3", "b v1")
	must.ErrorContains(t, pub.tryPublish(Options{Priority: new(uint8(255))}), "0 to 254")
}

func TestPrune(t *testing.T) {
	pub := newTestPublisher(t, "Cams.ov2", "b", "c")
	pub.publish(Options{})
	pub.remove("Cams.ov2")
	pub.write("cams.ov2", "content of Cams.ov2")
	must.Equal(t, "kept", pub.publish(Options{}).Kept, []string{"Cams.ov2"})
	pub.expect("Cams.ov2 v1", "b v1", "c v1", "cams.ov2 v1")
	pub.publish(Options{Prune: true})
	pub.expect("Cams.ov2 v2 withdrawn", "b v1", "c v1", "cams.ov2 v1")

	pub.remove("b")
	pub.remove("c")
	before := snapshot(pub.repo)
	must.ErrorContains(t, pub.tryPublish(Options{Prune: true}), "2 of 3", "--force")
	must.Equal(t, "after a refusal", snapshot(pub.repo), before)
	pub.publish(Options{Prune: true, Force: true})
	pub.write("b", "content of b")
	must.Equal(t, "back again", pub.publish(Options{}).Changes, []Change{{Action: Added, Name: "b", Version: 3, Size: 12}})
	pub.expect("Cams.ov2 v2 withdrawn", "b v3", "c v2 withdrawn", "cams.ov2 v1")
}

func TestANameGetsAHigherVersionThanConflictingNames(t *testing.T) {
	pub := newTestPublisher(t, "a-b")
	for _, content := range []string{"1", "2", "3"} {
		pub.write("a", content)
		pub.publish(Options{})
	}
	pub.remove("a")
	pub.write("a/b/c", "file becomes folder")
	pub.publish(Options{})
	pub.expect("a v4 withdrawn", "a-b v1", "a/b/c v4")

	pub.write("a/later", "a device may still hold a v3")
	pub.write("a/b/c", "changed")
	pub.publish(Options{})
	pub.expect("a v4 withdrawn", "a-b v1", "a/b/c v5", "a/later v4")

	pub.remove("a")
	pub.write("a", "folder becomes file")
	pub.publish(Options{Prune: true})
	pub.expect("a v6", "a-b v1", "a/b/c v6 withdrawn", "a/later v5 withdrawn")
}

func TestBlobsAreRepaired(t *testing.T) {
	pub := newTestPublisher(t, "missing", "whole", "vanished")
	pub.write("short", strings.Repeat("x", 3*certs.BlockSize))
	pub.publish(Options{})
	before := snapshot(pub.repo)
	must.Do(os.Remove(pub.blobPath("missing")))
	must.Do(os.Remove(pub.blobPath("")))
	must.Do(os.Truncate(pub.blobPath("short"), 3*certs.BlockSize))
	must.Equal(t, "repaired", pub.publish(Options{}).Repaired, []string{"missing", "short", ""})
	must.Equal(t, "repository", snapshot(pub.repo), before)

	must.Do(os.Remove(pub.blobPath("vanished")))
	pub.remove("vanished")
	must.Equal(t, "lost", pub.publish(Options{}).Lost, []string{"vanished"})
}

func TestNewKeyCertifiesEverythingAgain(t *testing.T) {
	pub := newTestPublisher(t, "changed", "kept", "same", "withdrawn")
	pub.publish(pub.withLedger(Options{}))
	pub.remove("withdrawn")
	pub.publish(pub.withLedger(Options{Prune: true}))
	pub.remove("kept")
	pub.write("changed", "anew")
	old, before := pub.signer, pub.open().files
	pub.issue()
	must.Equal(t, "new key", pub.publish(pub.withLedger(Options{})).NewKey, true)
	pub.expect("changed v2", "kept v1", "same v1", "withdrawn v2 withdrawn")
	for name, c := range pub.open().files {
		if c.KeySerial != 2 || (c.Blob() == before[name].Blob()) == (name == "changed") {
			t.Errorf("%q: key %d, blob %v", name, c.KeySerial, c.Blob())
		}
	}
	pub.signer = old
	must.ErrorContains(t, pub.tryPublish(Options{}), "key 1 of provider maps has been replaced", "key 2")
}

func TestForeignAndRevokedKeysAreRefused(t *testing.T) {
	pub := newTestPublisher(t, "a")
	pub.publish(Options{})
	otherCA := newTestPublisher(t, "a")
	otherCA.repo = pub.repo
	must.ErrorContains(t, otherCA.tryPublish(Options{}), "another CA")

	r := pub.open()
	r.record = must.Get(loadKey(filepath.Join(pub.ca, caKeyName), certs.ParseCA)).Revoke(r.record)
	must.Do(r.save([]*certs.Signed{r.files["a"]}))
	must.ErrorContains(t, pub.tryPublish(Options{}), "revoked")
	pub.issue()
	pub.publish(Options{})
	pub.expect("a v1")
}

func TestNewKeyRecoversFromWhatAStolenOneWrote(t *testing.T) {
	pub := newTestPublisher(t, "a", "b")
	pub.publish(Options{})
	r := pub.open()
	a, b := r.files["a"].Certificate, r.files["b"].Certificate
	a.Version, b.Root = math.MaxUint32, a.Root
	must.Do(r.save(must.Get(pub.signer.Sign([]certs.Certificate{a, b}))))
	must.Do(os.MkdirAll(filepath.Dir(pub.blobPath("b")), 0o755))
	must.Do(os.WriteFile(pub.blobPath("b"), []byte("content of a"), 0o644))

	pub.write("a", "changed")
	must.ErrorContains(t, pub.tryPublish(Options{}), "run out", "new key")
	pub.issue()
	pub.publish(Options{})
	pub.expect("a v2", "b v2")
}

func BenchmarkPublish10000Files(b *testing.B) {
	pub := newTestPublisher(b)
	for i := range 10_000 {
		pub.write(fmt.Sprintf("%d/%d.gpx", i%100, i), strings.Repeat(fmt.Sprint(i, " "), 200))
	}
	b.Run("new", func(b *testing.B) {
		for b.Loop() {
			pub.repo = b.TempDir()
			pub.publish(Options{})
		}
		b.ReportMetric(float64(must.Get(os.Stat(filepath.Join(pub.repo, ManifestName("maps")))).Size()), "manifest-bytes")
	})
	pub.repo = b.TempDir()
	pub.publish(Options{})
	b.Run("unchanged", func(b *testing.B) {
		for b.Loop() {
			pub.publish(Options{})
		}
	})
}

func BenchmarkPublishLargeFile(b *testing.B) {
	for _, size := range []int64{10e6, 200e6} {
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			pub := newTestPublisher(b, "large")
			must.Do(os.Truncate(filepath.Join(pub.folder, "large"), size))
			b.SetBytes(size)
			b.ReportAllocs()
			for b.Loop() {
				pub.publish(Options{})
				must.Do(os.RemoveAll(pub.repo))
			}
		})
	}
}
