package importer

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"broadside/certs"
	"broadside/internal/content/pattern"
	"broadside/internal/test/must"
)

var justMaps = []string{"maps"}

func TestFilesArriveWhole(t *testing.T) {
	directAndRemote(t, func(t *testing.T, w *fixture) {
		content := files{"FR:radars:all.zip": "a", "maps /a.": "a", strings.Repeat("я", 127): "c"}
		for _, edge := range []int{1, certs.BlockSize, 138 * certs.BlockSize, runBlocks * certs.BlockSize} {
			for size := edge - 1; size <= edge+1; size++ {
				content[fmt.Sprint(size)] = random(size)
			}
		}
		w.publish(w.signer, content)
		report := w.runImport(w.repo)
		must.Equal(t, "first import", report, Report{Installed: len(content), Trusted: justMaps})
		must.Do(report.Err())
		w.expect(content)
		must.Equal(t, "second import", must.Get(w.tryImport(t.Context(), w.repo, nil)), Report{Current: len(content), Trusted: justMaps})
	})
}

func TestOnlyWhatIsSubscribedAndTrusted(t *testing.T) {
	directAndRemote(t, func(t *testing.T, w *fixture) {
		untrustedSigner := must.Get(must.Get(certs.NewCA(rand.Reader)).Issue(rand.Reader, "cams", 1))
		w.publish(untrustedSigner, files{"a": "1"})
		must.ErrorContains(t, w.runImport(w.repo).Err(), "cams", "ca.pub")

		w.publish(w.signer, files{"uk/a": "1", "fr/a": "2"})
		w.publish(must.Get(w.ca.Issue(rand.Reader, "fuel", 1)), files{"uk/a": "3"})
		w.subscribed = pattern.List{must.Get(pattern.Parse("maps/uk")), must.Get(pattern.Parse("cams"))}
		report := w.runImport(w.repo)
		must.Equal(t, "report", report, Report{Installed: 1, NotSubscribed: 2, Trusted: []string{"fuel", "maps"}, Untrusted: []string{"cams"}})
		must.Do(report.Err())
		w.expect(files{"uk/a": "1"})
		if w.store.File(certs.NewFileID("maps", "")).Held == nil || w.store.File(certs.NewFileID("fuel", "")).Held != nil {
			t.Error("the device must hold the catalogues of its own providers, and no others")
		}
	})
}

func TestUpdatesAndWithdrawals(t *testing.T) {
	directAndRemote(t, func(t *testing.T, w *fixture) {
		w.publish(w.signer, files{"changed": "1", "gone": "2", "x": "3", "y/z": "4"})
		old := w.copyRepo()
		w.runImport(old)
		next := files{"changed": "5", "x/w": "6", "y": "7"}
		w.publish(w.signer, next)
		must.Equal(t, "update", w.runImport(w.repo), Report{Installed: 3, Withdrawn: 3, Trusted: justMaps})
		w.expect(next)
		must.Equal(t, "an old copy", w.runImport(old), Report{Older: 4, Trusted: justMaps})
		w.expect(next)
	})
}

func TestNewKeyMovesNoContent(t *testing.T) {
	w, content := newFixture(t), files{"a": random(10_000), "b": "2"}
	w.publish(w.signer, content)
	old := w.copyRepo()
	w.runImport(old)
	w.publish(must.Get(w.ca.Issue(rand.Reader, "maps", 2)), content)
	must.Equal(t, "under the new key", must.Get(w.tryImport(t.Context(), w.repo, nil)), Report{Installed: 2, Trusted: justMaps})
	must.ErrorContains(t, w.runImport(old).Err(), "1 item", "replaced key", "newer copy")
	w.expect(content)
}

func TestInterruptedImportResumes(t *testing.T) {
	directAndRemote(t, func(t *testing.T, w *fixture) {
		const size = 5 * runBlocks * certs.BlockSize
		content := files{"a": "small", "large": random(size)}
		w.publish(w.signer, content)
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		var done uint64
		_, err := w.tryImport(ctx, w.repo, func(p Progress) {
			done = p.Done
			if p.Name == "large" && p.Done > p.Size/2 {
				cancel()
			}
		})
		if !errors.Is(err, context.Canceled) {
			t.Fatalf("got %v", err)
		}
		w.expect(files{"a": "small"})

		must.Do(w.store.Close())
		w.store = openStore(w)
		layout := certs.NewLayout(size)
		must.Equal(t, "bytes read on resuming", must.Get(w.tryImport(t.Context(), w.repo, nil)).Bytes, uint64(layout.Offset(layout.Blocks()))-done)
		w.expect(content)
	})
}

func TestNotARepository(t *testing.T) {
	directAndRemote(t, func(t *testing.T, w *fixture) {
		for providerList, cause := range map[string]string{
			"broadside repository 2\n":         "later release",
			"maps 1\n":                         "does not start with",
			"<html>":                           "web page",
			"broadside repository 1\n../x 1\n": "line 2",
			strings.Repeat("\n", 1<<20):        "over 131072 bytes",
		} {
			must.Do(os.WriteFile(w.repo+"/broadside.txt", []byte(providerList), 0o644))
			_, err := w.tryImport(t.Context(), w.repo, nil)
			must.ErrorContains(t, err, cause)
		}
		_, err := w.tryImport(t.Context(), t.TempDir(), nil)
		must.ErrorContains(t, err, "not a repository", "publish --repo")
	})
}

func TestImportBesideAnotherCommitter(t *testing.T) {
	w, content := newFixture(t), files{"a": "1", "b": "2", "c": random(3 * runBlocks * certs.BlockSize)}
	w.publish(w.signer, content)
	report := must.Get(w.tryImport(t.Context(), w.repo, func(Progress) { must.Get(w.store.Commit()) }))
	must.Equal(t, "installed", report.Installed, len(content))
	w.expect(content)
}

func TestSummary(t *testing.T) {
	for want, report := range map[string]Report{
		"2 installed (1.5 kB), 0 already current, 1 withdrawn\nNot under a trusted CA: a, b\n": {
			Installed: 2, Withdrawn: 1, Bytes: 1500, Untrusted: []string{"a", "b"},
		},
		"0 installed (0 B), 0 already current, 3 not subscribed\nNo subscription matches a file here. Each starts with a provider: maps\n": {
			NotSubscribed: 3, Trusted: justMaps,
		},
	} {
		var got strings.Builder
		must.Do(report.Print(&got))
		must.Equal(t, "summary", got.String(), want)
	}
	var report Report
	must.ErrorContains(t, report.Err(), "no providers")
	for range maxFailures + 5 {
		report.fail("maps", "a\u202e", errors.New("bad\x1b"))
	}
	must.ErrorContains(t, report.Err(), `"maps/a\u202e": "bad\x1b"`, "and 5 more")
}

func BenchmarkImport10000Files(b *testing.B) {
	w, content := newFixture(b), files{}
	for i := range 10_000 {
		content[fmt.Sprintf("%d/%d.gpx", i%100, i)] = random(1000)
	}
	w.publish(w.signer, content)
	for b.Loop() {
		must.Do(w.store.Close())
		w.dir = b.TempDir()
		w.store = openStore(w)
		must.Equal(b, "installed", w.runImport(w.repo).Installed, len(content))
	}
}
