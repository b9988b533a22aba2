package importer

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"broadside/certs"
	"broadside/internal/content/repo"
	"broadside/internal/test/must"
)

// These are the forms of "a" at its second version.
const (
	compressed certs.Form = iota + 1
	patched
)

// twoVersions publishes a file that compresses, lets the device import it, and
// publishes a small change.
func (w *fixture) twoVersions() (c *certs.Signed, second files) {
	first := random(20_000) + strings.Repeat("a", 50_000)
	w.publish(w.signer, files{"a": first})
	must.Equal(w.t, "first import", w.runImport(w.repo).Installed, 1)
	second = files{"a": "new" + first}
	w.publish(w.signer, second)
	_, all := w.manifest()
	return all["a"], second
}

func formName(c *certs.Signed, f certs.Form) string { return repo.BlobName("maps", c.BlobOf(f).ID()) }

// formsRead imports, and returns the forms of c in the order in which they were read.
func (w *fixture) formsRead(c *certs.Signed) (read []certs.Form, _ Report) {
	w.afterRead = func(name string) {
		for f := range c.Forms() {
			if name == formName(c, f) && !slices.Contains(read, f) {
				read = append(read, f)
			}
		}
	}
	report := w.runImport(w.repo)
	must.Do(report.Err())
	return read, report
}

func TestFetchesThePatchAndThenOtherEncodingsToShare(t *testing.T) {
	directAndRemote(t, func(t *testing.T, w *fixture) {
		c, second := w.twoVersions()
		read, report := w.formsRead(c)
		must.Equal(t, "read", read, []certs.Form{patched, compressed})
		must.Equal(t, "installed", report.Installed, 1)
		w.expect(second)

		must.Do(w.store.Close())
		w.store = openStore(w)
		_, holdings, err := w.store.Holdings(c.FileID(), c.Stamp().Tie)
		must.Do(err)
		must.Equal(t, "forms that it can share", len(holdings), 3)
		read, _ = w.formsRead(c)
		must.Equal(t, "read again", read, nil)
	})
}

func TestADamagedBaseFallsBack(t *testing.T) {
	w := newFixture(t)
	c, second := w.twoVersions()
	path := filepath.Join(w.dir, "files", "maps", "a")
	must.Do(os.Chmod(path, 0o644))
	must.Do(os.WriteFile(path, []byte(random(70_000)), 0o644))
	read, report := w.formsRead(c)
	must.Equal(t, "read", read, []certs.Form{patched, compressed})
	must.Equal(t, "installed", report.Installed, 1)
	w.expect(second)
}

func TestBadEncodingsFailNoFile(t *testing.T) {
	w := newFixture(t)
	c, second := w.twoVersions()
	must.Do(os.Remove(filepath.Join(w.repo, formName(c, patched))))
	must.Do(os.WriteFile(filepath.Join(w.repo, formName(c, compressed)), []byte(random(30_000)), 0o644))
	_, report := w.formsRead(c)
	must.Equal(t, "report", report, Report{Installed: 1, BadEncodings: 2, Trusted: []string{"maps"}})
	w.expect(second)

	w.publish(w.signer, second) // this makes both encodings again
	read, report := w.formsRead(c)
	must.Equal(t, "read", read, []certs.Form{patched, compressed})
	must.Equal(t, "report", report, Report{Current: 1, Trusted: []string{"maps"}})
}
