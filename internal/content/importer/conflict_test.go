package importer

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/content/repo"
	"broadside/internal/test/must"
)

// The importer and the radio make the same calls to the store, and a contact may end after any of
// those calls. This test therefore gives the store each published version separately, in every
// possible order.
func TestFileAndFolderConflictInEveryOrderOfArrival(t *testing.T) {
	for _, history := range [][]files{
		{{"a": "1"}, {"a/b": "2"}},
		{{"a/b": "1"}, {"a": "2"}},
		{{"a": "1"}, {"a/b": "2"}, {"a": "3"}},
		{{"a/b/c": "1"}, {"a": "2"}, {"a/b": "3"}},
	} {
		w := newFixture(t)
		var versions []*certs.Signed
		for _, content := range history {
			w.publish(w.signer, content)
			_, all := w.manifest()
			for _, c := range all {
				if !c.IsCatalogue() && !slices.ContainsFunc(versions, func(old *certs.Signed) bool { return old.InstanceID() == c.InstanceID() }) {
					versions = append(versions, c)
				}
			}
		}
		permute(versions, 0, func() {
			must.Do(w.store.Close())
			w.dir = t.TempDir()
			w.store = openStore(w)
			must.Get(w.store.AddProvider(w.signer.Provider()))
			order := ""
			for _, c := range versions {
				w.receive(c)
				order += fmt.Sprintf(" %s@%d", c.Name, c.Version)
			}
			w.expect(history[len(history)-1])
			if t.Failed() {
				t.Fatalf("after%s", order)
			}
		})
	}
}

func permute[T any](all []T, fixed int, visit func()) {
	if fixed == len(all) {
		visit()
	}
	for i := fixed; i < len(all); i++ {
		all[fixed], all[i] = all[i], all[fixed]
		permute(all, fixed+1, visit)
		all[fixed], all[i] = all[i], all[fixed]
	}
}

// receive gives the store a version that has at most one block.
func (w *fixture) receive(c *certs.Signed) {
	in, err := w.store.Begin(c)
	if errors.Is(err, filestore.ErrOlder) {
		return
	}
	must.Do(err)
	defer in.Close()
	if !in.Complete() {
		must.Do(in.Write(0, 1, must.Get(os.ReadFile(filepath.Join(w.repo, repo.BlobName(c.Provider, c.Blob().ID()))))))
	}
	must.Get(w.store.Commit())
}
