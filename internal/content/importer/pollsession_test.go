package importer

import (
	"crypto/rand"
	"errors"
	"os"
	"path/filepath"
	"testing"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/content/importer/web"
	"broadside/internal/content/repo"
	"broadside/internal/test/must"
)

// A countingSource counts the manifests and blobs that are read from it.
type countingSource struct {
	Repository
	manifests, blobs int
}

func (w *countingSource) Open(name string) (File, error) {
	w.blobs++
	return w.Repository.Open(name)
}

func (w *countingSource) openChanged(name string, since web.Validator) (File, web.Validator, error) {
	f, validator, err := w.Repository.openChanged(name, since)
	if err == nil && name != repo.ProviderListName {
		w.manifests++
	}
	return f, validator, err
}

// pollFolderAndServer runs a test once on a folder and once on a web server. Each call of poll runs
// one poll, and checks how many manifests and blobs it read.
func pollFolderAndServer(t *testing.T, test func(w *fixture, poll func(why string, manifests, blobs int) Report)) {
	for _, kind := range []string{"folder", "server"} {
		t.Run(kind, func(t *testing.T) {
			w := newFixture(t)
			session, where := NewPollSession(w.store, w.subscribed, NewFetchLock()), w.repo
			if kind == "server" {
				where = w.serve().url
			}
			test(w, func(why string, manifests, blobs int) Report {
				t.Helper()
				src := &countingSource{Repository: open(t.Context(), where)}
				defer src.Close()
				report := must.Get(session.Poll(t.Context(), src, nil))
				must.Equal(t, why+": manifests and blobs", [2]int{src.manifests, src.blobs}, [2]int{manifests, blobs})
				return report
			})
		})
	}
}

func TestPollReadsOnlyWhatChanged(t *testing.T) {
	pollFolderAndServer(t, func(w *fixture, poll func(string, int, int) Report) {
		w.publish(must.Get(must.Get(certs.NewCA(rand.Reader)).Issue(rand.Reader, "cams", 1)), files{"a": "1"})
		w.publish(w.signer, files{"a": "1"})
		poll("at first", 2, 2)
		must.Equal(w.t, "report", poll("nothing new", 0, 0), Report{Trusted: justMaps, Untrusted: []string{"cams"}})
		w.publish(w.signer, files{"a": "2"}) // within the same second
		poll("a new version", 1, 1)
		w.expect(files{"a": "2"})
	})
}

func TestPollRepairsDamageAndRetriesFailures(t *testing.T) {
	pollFolderAndServer(t, func(w *fixture, poll func(string, int, int) Report) {
		w.publish(w.signer, files{"a": "1", "b": "2"})
		poll("at first", 1, 3)
		must.Do(os.WriteFile(filepath.Join(w.dir, "files/maps/a"), []byte("x"), 0o644))
		_, err := w.store.Read(w.store.File(certs.NewFileID("maps", "a")).Held, nil, 0, 1)
		must.ErrorContains(w.t, err, "does not match")
		must.Do(os.WriteFile(w.blobPath("a"), []byte("y"), 0o644))
		must.ErrorContains(w.t, poll("damage", 1, 1).Err(), "maps/a")
		must.Do(os.WriteFile(w.blobPath("a"), []byte("1"), 0o644))
		must.Do(poll("a failure", 1, 1).Err())
		poll("repaired", 0, 0)
		w.expect(files{"a": "1", "b": "2"})
	})
}

func TestPollWaitsForRoom(t *testing.T) {
	pollFolderAndServer(t, func(w *fixture, poll func(string, int, int) Report) {
		content := files{"large": random(9000), "small": "1"}
		w.publish(w.signer, content)
		w.store.SetLimits(filestore.Limits{Quota: 5000})
		must.Do(poll("at first", 1, 2).Err())
		must.Do(poll("still no room", 0, 0).Err())
		must.Equal(w.t, "files that the store warns of", len(w.store.Space().Unfit), 1)
		must.ErrorContains(w.t, w.runImport(w.repo).Err(), "maps/large: no room", "quota")
		w.store.SetLimits(filestore.Limits{Quota: 10_000})
		poll("room", 1, 1)
		w.expect(content)
	})
}

func TestUpdatesMakeRoomForEachOther(t *testing.T) {
	w := newFixture(t)
	w.store.SetLimits(filestore.Limits{Quota: 3000})
	for range 2 {
		content := files{"a": random(1000), "b": random(1000)}
		w.publish(w.signer, content)
		must.Do(w.runImport(w.repo).Err())
		w.expect(content)
	}
}

func TestRemovalDuringAnImportIsNoFailure(t *testing.T) {
	w := newFixture(t)
	w.publish(w.signer, files{"a": random(2 * runBlocks * certs.BlockSize)})
	report, err := w.tryImport(t.Context(), w.repo, func(Progress) { must.Get(w.store.Remove(func(_, name string) bool { return name == "a" })) })
	must.Do(errors.Join(err, report.Err()))
	w.expect(files{})
}

func TestMirrorsTakeTurns(t *testing.T) {
	w, fetchLock := newFixture(t), NewFetchLock()
	w.publish(w.signer, files{"a": random(3 * runBlocks * certs.BlockSize), "b": "2"})
	opened := make(chan int)
	for range 2 {
		go func() {
			src := &countingSource{Repository: open(t.Context(), w.repo)}
			must.Get(NewPollSession(w.store, w.subscribed, fetchLock).Poll(t.Context(), src, nil))
			must.Do(src.Close())
			opened <- src.blobs
		}()
	}
	must.Equal(t, "blobs read", <-opened+<-opened, 3)
}
