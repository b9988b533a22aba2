package importer

import (
	"context"
	"crypto/rand"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/content/importer/web"
	"broadside/internal/content/pattern"
	"broadside/internal/content/repo"
	"broadside/internal/test/must"
)

type files = map[string]string

func random(size int) string {
	b := make([]byte, size)
	must.Get(rand.Read(b))
	return string(b)
}

// A fixture has a publisher for the provider "maps", a repository, and a device that trusts the
// publisher's CA.
type fixture struct {
	t          testing.TB
	ca         *certs.CA
	signer     *certs.Signer
	repo, dir  string
	store      *filestore.Store
	subscribed pattern.List
	remote     bool // import through Remote and ServeRemote
	afterRead  func(name string)
}

// A hookedSource calls a function after each read.
type hookedSource struct {
	Repository
	afterRead func(name string)
}

func (h hookedSource) Open(name string) (File, error) {
	f, err := h.Repository.Open(name)
	return hookedFile{f, func() { h.afterRead(name) }}, err
}

type hookedFile struct {
	File
	after func()
}

func (f hookedFile) ReadAt(p []byte, off int64) (int, error) {
	defer f.after()
	return f.File.ReadAt(p, off)
}

func newFixture(t testing.TB) *fixture {
	w := &fixture{t: t, ca: must.Get(certs.NewCA(rand.Reader)), repo: t.TempDir(), dir: t.TempDir(), subscribed: pattern.List{must.Get(pattern.Parse("*"))}}
	w.signer = must.Get(w.ca.Issue(rand.Reader, "maps", 1))
	w.store = openStore(w)
	t.Cleanup(func() { must.Do(w.store.Close()) })
	return w
}

func openStore(w *fixture) *filestore.Store {
	return must.Get(filestore.Open(w.dir, certs.NewTrust(w.ca.Authority())))
}

// directAndRemote runs a test twice: once with Import, and once through Remote and ServeRemote.
func directAndRemote(t *testing.T, test func(*testing.T, *fixture)) {
	for name, remote := range map[string]bool{"direct": false, "remote": true} {
		t.Run(name, func(t *testing.T) {
			w := newFixture(t)
			w.remote = remote
			test(t, w)
		})
	}
}

// publish publishes content, and withdraws all other files of the provider.
func (w *fixture) publish(signer *certs.Signer, content files) {
	folder := w.t.TempDir()
	for name, text := range content {
		path := filepath.Join(folder, name)
		must.Do(os.MkdirAll(filepath.Dir(path), 0o755))
		must.Do(os.WriteFile(path, []byte(text), 0o644))
	}
	must.Get(repo.Publish(w.t.Context(), w.repo, folder, signer, repo.Options{Prune: true, Force: true}))
}

func (w *fixture) copyRepo() string {
	dir := w.t.TempDir()
	must.Do(os.CopyFS(dir, os.DirFS(w.repo)))
	return dir
}

// open opens the repository in a folder or at a URL.
func open(ctx context.Context, where string) Repository {
	if web.IsURL(where) {
		return OpenURL(ctx, must.Get(web.Parse(where)))
	}
	return must.Get(OpenFolder(where))
}

func (w *fixture) tryImport(ctx context.Context, where string, progress func(Progress)) (Report, error) {
	src := open(ctx, where)
	defer src.Close()
	if w.afterRead != nil {
		src = hookedSource{src, w.afterRead}
	}
	if !w.remote {
		return Import(ctx, src, w.store, w.subscribed, progress)
	}
	client, daemon := net.Pipe()
	var served sync.WaitGroup
	defer served.Wait()
	defer client.Close()
	served.Go(func() {
		defer daemon.Close()
		_ = ServeRemote(w.t.Context(), daemon, w.store, w.subscribed) // Remote gets the error too
	})
	return Remote(ctx, client, src, progress)
}

// runImport imports from a folder or a URL, and returns the report with its byte count set to zero.
func (w *fixture) runImport(dir string) Report {
	report := must.Get(w.tryImport(w.t.Context(), dir, nil))
	report.Bytes = 0
	return report
}

// expect checks that the device's files of the provider "maps" are exactly those in want.
func (w *fixture) expect(want files) {
	w.t.Helper()
	got, held := files{}, os.DirFS(filepath.Join(w.dir, "files"))
	must.Do(fs.WalkDir(held, ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			got[strings.TrimPrefix(name, "maps/")] = string(must.Get(fs.ReadFile(held, name)))
		}
		return err
	}))
	must.Equal(w.t, "the device's files", got, want)
}

// manifest returns the record and the certificates of "maps".
func (w *fixture) manifest() (certs.Provider, map[string]*certs.Signed) {
	f := must.Get(os.Open(filepath.Join(w.repo, repo.ManifestName("maps"))))
	defer f.Close()
	m, all := must.Get(repo.ReadManifest(f, "maps")), map[string]*certs.Signed{}
	for c, err := m.Next(); err == nil; c, err = m.Next() {
		all[c.Name] = c
	}
	return m.Provider, all
}

func (w *fixture) blobPath(name string) string {
	return filepath.Join(w.repo, w.blobName(name))
}
