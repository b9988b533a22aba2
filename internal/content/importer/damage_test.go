package importer

import (
	"bytes"
	"compress/gzip"
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"broadside/certs"
	"broadside/internal/content/repo"
	"broadside/internal/test/must"
)

func TestBadFilesDoNotStopTheRest(t *testing.T) {
	directAndRemote(t, func(t *testing.T, w *fixture) {
		content := files{"altered": random(9000), "folder": "1", "link": "2", "missing": "3", "short": random(9000), "whole": "4"}
		w.publish(w.signer, content)
		good := w.copyRepo()
		altered := must.Get(os.ReadFile(w.blobPath("altered")))
		altered[len(altered)-1] ^= 1
		must.Do(os.WriteFile(w.blobPath("altered"), altered, 0o644))
		must.Do(os.Remove(w.blobPath("folder")))
		must.Do(os.Mkdir(w.blobPath("folder"), 0o755))
		outside := filepath.Join(t.TempDir(), "outside")
		must.Do(os.Rename(w.blobPath("link"), outside))
		must.Do(os.Symlink(outside, w.blobPath("link")))
		must.Do(os.Remove(w.blobPath("missing")))
		must.Do(os.Truncate(w.blobPath("short"), 5000))

		report := w.runImport(w.repo)
		must.ErrorContains(t, report.Err(), "5 items", "maps/altered: ", "block 5: content does not match", "maps/folder: ", "not a regular file",
			"maps/link: ", "escapes", "maps/missing: ", "is missing", "maps/short: ", "cut short")
		w.expect(files{"whole": "4"})
		must.Equal(t, "from a good copy", w.runImport(good), Report{Installed: 5, Current: 1, Trusted: justMaps})
		w.expect(content)
	})
}

// writeManifest writes a manifest as docs/internals/repository.md describes it. It deliberately uses
// none of the publisher's code.
func (w *fixture) writeManifest(record certs.Provider, all ...*certs.Signed) {
	item := func(to, b []byte) []byte { return append(binary.BigEndian.AppendUint16(to, uint16(len(b))), b...) }
	plain := item([]byte("broadside manifest 1\n"), record.Marshal())
	for _, c := range all {
		plain = item(plain, c.Marshal())
	}
	var out bytes.Buffer
	z := gzip.NewWriter(&out)
	must.Get(z.Write(plain))
	must.Do(z.Close())
	must.Do(os.WriteFile(filepath.Join(w.repo, repo.ManifestName("maps")), out.Bytes(), 0o644))
}

func TestForgeriesAreRefused(t *testing.T) {
	w := newFixture(t)
	w.publish(w.signer, files{"a": "1", "b": "2"})
	record, all := w.manifest()
	forged := record
	forged.KeySerial++
	w.writeManifest(forged, all["a"])
	must.ErrorContains(t, w.runImport(w.repo).Err(), "record of provider maps: signature does not match")

	all["a"].Version++
	w.writeManifest(record, all["a"], all["b"])
	must.ErrorContains(t, w.runImport(w.repo).Err(), "1 item", "maps/a: ", "signature does not match")
	w.expect(files{"b": "2"})
}

func TestForgeriesCostFewSignatures(t *testing.T) {
	w, content := newFixture(t), files{}
	for i := range 3 * maxForged {
		content[fmt.Sprint(i)] = "1"
	}
	w.publish(w.signer, content)
	record, all := w.manifest()
	var forged []*certs.Signed
	for _, name := range slices.Sorted(maps.Keys(content)) {
		all[name].Version++
		forged = append(forged, all[name])
	}
	w.writeManifest(record, forged...)
	must.Equal(t, "tried", w.runImport(w.repo).Failed, maxForged)
}

func TestRevocationIsTakenWhateverIsSubscribed(t *testing.T) {
	w := newFixture(t)
	w.publish(w.signer, files{"a": "1"})
	before, subscribed := w.copyRepo(), w.subscribed
	w.writeManifest(w.ca.Revoke(w.signer.Provider()))
	w.subscribed = nil
	report := w.runImport(w.repo)
	must.Equal(t, "report", report, Report{Revoked: justMaps})
	must.Do(report.Err())

	must.Do(w.store.Close())
	w.store, w.subscribed = openStore(w), subscribed
	must.ErrorContains(t, w.runImport(before).Err(), "revoked")
	w.expect(files{})
}

func TestBadManifestDoesNotStopOtherProviders(t *testing.T) {
	directAndRemote(t, func(t *testing.T, w *fixture) {
		for _, provider := range []string{"cams", "fuel"} {
			w.publish(must.Get(w.ca.Issue(rand.Reader, provider, 1)), files{"a": "1"})
		}
		w.publish(w.signer, files{"a": "2"})
		must.Do(os.Remove(filepath.Join(w.repo, repo.ManifestName("cams"))))
		must.Do(os.Truncate(filepath.Join(w.repo, repo.ManifestName("fuel")), 50))
		must.ErrorContains(t, w.runImport(w.repo).Err(), "cams: open", "fuel: malformed manifest: cut short")
		w.expect(files{"a": "2"})
	})
}

func TestImportContinuesPastAlteredData(t *testing.T) {
	w := newFixture(t)
	content := files{"a": random(3 * runBlocks * certs.BlockSize)}
	w.publish(w.signer, content)
	intact, packed := w.copyRepo(), must.Get(os.ReadFile(w.blobPath("a")))
	packed[len(packed)/6]++
	must.Do(os.WriteFile(w.blobPath("a"), packed, 0o644))
	must.ErrorContains(t, w.runImport(w.repo).Err(), "does not match")
	must.Equal(t, "bytes kept", w.store.File(certs.NewFileID("maps", "a")).Partials[0].Bytes, 2*runBlocks*certs.BlockSize)
	must.Do(w.runImport(intact).Err())
	w.expect(content)
}

func TestLaterManifestAsksForAnUpgrade(t *testing.T) {
	directAndRemote(t, func(t *testing.T, w *fixture) {
		w.publish(w.signer, files{"a": "1"})
		w.runImport(w.repo)
		var later bytes.Buffer
		z := gzip.NewWriter(&later)
		must.Get(z.Write([]byte("broadside manifest 2\n")))
		must.Do(z.Close())
		must.Do(os.WriteFile(filepath.Join(w.repo, repo.ManifestName("maps")), later.Bytes(), 0o644))
		must.ErrorContains(t, w.runImport(w.repo).Err(), "maps: manifest of format 2", "upgrade")
		w.expect(files{"a": "1"})
	})
}
