package repo

import (
	"crypto/sha256"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"broadside/certs"
	"broadside/internal/test/must"
)

func equal[T any](t testing.TB, what string, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("%s (-want +got):\n%s", what, diff)
	}
}

func refused(t testing.TB, err error, causes ...string) {
	t.Helper()
	for _, cause := range causes {
		if err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got error %v, want one with %q", err, cause)
		}
	}
}

// A desk is a publisher with a CA, a key for "maps", a folder and a repository.
type desk struct {
	t                     testing.TB
	ca, key, folder, repo string
	authority             certs.Authority
	signer                *certs.Signer
}

func newDesk(t testing.TB, names ...string) *desk {
	dir := t.TempDir()
	d := &desk{t: t, ca: dir + "/ca", key: dir + "/maps.key", folder: dir + "/folder", repo: dir + "/repo"}
	d.authority = must.Get(InitCA(d.ca))
	d.issue()
	must.Do(os.Mkdir(d.folder, 0o755))
	for _, name := range names {
		d.write(name, "content of "+name)
	}
	return d
}

func (d *desk) issue() { d.signer = must.Get(Issue(d.ca, "maps", d.key)) }

func (d *desk) write(name, content string) {
	path := filepath.Join(d.folder, name)
	must.Do(os.MkdirAll(filepath.Dir(path), 0o755))
	must.Do(os.WriteFile(path, []byte(content), 0o644))
}

func (d *desk) remove(name string) { must.Do(os.RemoveAll(filepath.Join(d.folder, name))) }

func (d *desk) try(opts Options) error {
	_, err := Publish(d.t.Context(), d.repo, d.folder, d.signer, opts)
	return err
}

func (d *desk) publish(opts Options) Report {
	d.t.Helper()
	report, err := Publish(d.t.Context(), d.repo, d.folder, d.signer, opts)
	if err != nil {
		d.t.Fatal(err)
	}
	return report
}

func (d *desk) open() *repository { return must.Get(openRepository(d.repo, d.signer, Options{})) }

func (d *desk) blobPath(name string) string {
	return filepath.Join(d.repo, BlobName("maps", d.open().files[name].Blob().ID()))
}

// content returns a published file, verified as a device would.
func (d *desk) content(c *certs.Signed) []byte {
	if c.Size == 0 {
		return nil
	}
	f := must.Get(os.Open(filepath.Join(d.repo, BlobName(c.Provider, c.Blob().ID()))))
	defer f.Close()
	layout := certs.NewLayout(c.Size)
	data := must.Get(certs.NewReader(c.Blob(), f).ReadBlocks(nil, layout.Nodes(), layout.Blocks()))
	equal(d.t, "SHA-256 of "+c.Name, sha256.Sum256(data), c.SHA256)
	return data
}

// expect verifies the whole repository, and compares it with lines of the form
// "NAME vVERSION[ pPRIORITY][ withdrawn]", in order of name.
func (d *desk) expect(want ...string) {
	d.t.Helper()
	r, trust := d.open(), certs.NewTrust(d.authority)
	must.Get(trust.Add(r.previous))
	must.Do(trust.Check(r.files[""]))
	var got []string
	must.Do(certs.ParseCatalogue(d.content(r.files[""]), func(name string) {
		c := r.files[name]
		must.Do(trust.Check(c))
		d.content(c)
		line := fmt.Sprintf("%s v%d", name, c.Version)
		if c.Priority > 0 {
			line += fmt.Sprintf(" p%d", c.Priority)
		}
		if c.Withdrawn {
			line += " withdrawn"
		}
		got = append(got, line)
	}))
	equal(d.t, "published", got, want)
	equal(d.t, "certificates besides the catalogue's", len(r.files)-1, len(got))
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
