package repo

import (
	"crypto/sha256"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"broadside/certs"
	"broadside/internal/test/must"
)

// A testPublisher has a CA, a key for the provider "maps", a folder to publish and a repository.
type testPublisher struct {
	t                     testing.TB
	ca, key, folder, repo string
	authority             certs.Authority
	signer                *certs.Signer
}

func newTestPublisher(t testing.TB, names ...string) *testPublisher {
	dir := t.TempDir()
	pub := &testPublisher{t: t, ca: dir + "/ca", key: dir + "/maps.key", folder: dir + "/folder", repo: dir + "/repo"}
	pub.authority = must.Get(InitCA(pub.ca))
	pub.issue()
	must.Do(os.Mkdir(pub.folder, 0o755))
	for _, name := range names {
		pub.write(name, "content of "+name)
	}
	return pub
}

func (pub *testPublisher) issue() { pub.signer = must.Get(Issue(pub.ca, "maps", pub.key)) }

func (pub *testPublisher) write(name, content string) {
	path := filepath.Join(pub.folder, name)
	must.Do(os.MkdirAll(filepath.Dir(path), 0o755))
	must.Do(os.WriteFile(path, []byte(content), 0o644))
}

func (pub *testPublisher) remove(name string) { must.Do(os.RemoveAll(filepath.Join(pub.folder, name))) }

func (pub *testPublisher) tryPublish(opts Options) error {
	_, err := Publish(pub.t.Context(), pub.repo, pub.folder, pub.signer, opts)
	return err
}

func (pub *testPublisher) publish(opts Options) Report {
	pub.t.Helper()
	report, err := Publish(pub.t.Context(), pub.repo, pub.folder, pub.signer, opts)
	if err != nil {
		pub.t.Fatal(err)
	}
	return report
}

func (pub *testPublisher) open() *repository {
	return must.Get(openRepository(pub.repo, pub.signer, Options{}))
}

func (pub *testPublisher) blobPath(name string) string {
	return filepath.Join(pub.repo, BlobName("maps", pub.open().files[name].Blob().ID()))
}

// content returns the data of a published file, after verifying it as a device would.
func (pub *testPublisher) content(c *certs.Signed) []byte {
	if c.Size == 0 {
		return nil
	}
	f := must.Get(os.Open(filepath.Join(pub.repo, BlobName(c.Provider, c.Blob().ID()))))
	defer f.Close()
	layout := certs.NewLayout(c.Size)
	data := must.Get(certs.NewReader(c.Blob(), f).ReadBlocks(nil, layout.Nodes(), layout.Blocks()))
	must.Equal(pub.t, "SHA-256 of "+c.Name, sha256.Sum256(data), c.SHA256)
	return data
}

// expect verifies the whole repository, and compares it with lines of the form
// "NAME vVERSION[ pPRIORITY][ withdrawn]", in order of name.
func (pub *testPublisher) expect(want ...string) {
	pub.t.Helper()
	r, trust := pub.open(), certs.NewTrust(pub.authority)
	must.Get(trust.Add(r.previous))
	must.Do(trust.Check(r.files[""]))
	var got []string
	must.Do(certs.ParseCatalogue(pub.content(r.files[""]), func(name string) {
		c := r.files[name]
		must.Do(trust.Check(c))
		pub.content(c)
		line := fmt.Sprintf("%s v%d", name, c.Version)
		if c.Priority > 0 {
			line += fmt.Sprintf(" p%d", c.Priority)
		}
		if c.Withdrawn {
			line += " withdrawn"
		}
		got = append(got, line)
	}))
	must.Equal(pub.t, "published", got, want)
	must.Equal(pub.t, "certificates besides the catalogue's", len(r.files)-1, len(got))
}

// snapshot returns a digest of each file under dir.
func snapshot(dir string) map[string]string {
	files := map[string]string{}
	must.Do(fs.WalkDir(os.DirFS(dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			files[name] = fmt.Sprintf("%.8x", sha256.Sum256(must.Get(os.ReadFile(filepath.Join(dir, name)))))
		}
		return err
	}))
	return files
}
