package power

import (
	"context"
	"crypto/sha256"
	"errors"
	"flag"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/content/importer"
	"broadside/internal/content/pattern"
	"broadside/internal/content/repo"
	"broadside/internal/status"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/air/airtest"
	"broadside/internal/test/rig/flash"
	"broadside/internal/test/rig/need"
	"broadside/internal/test/rig/testbed"
)

const (
	// timeout is generous. Its only purpose is to turn a hang into a failure.
	timeout  = 2 * time.Minute
	cardSize = 32 << 20
	provider = "maps"
)

var (
	build = sync.OnceValues(func() (testbed.Program, error) { return testbed.Build(context.Background(), os.TempDir()) })
	blank = sync.OnceValues(func() (flash.Image, error) { return flash.Format(cardSize) })
)

func TestMain(m *testing.M) {
	flash.Isolate()
	_ = flag.Set("test.parallel", "6") // only a default; most of these tests spend their time waiting for the channel
	m.Run()
}

func prepare(t *testing.T) (testbed.Program, flash.Image) {
	t.Helper()
	need.Root(t)
	need.Tools(t, flash.Tools()...)
	program, err := build()
	must.NoError(t, err)
	image, err := blank()
	must.NoError(t, err)
	return program, image
}

// tempDir returns a folder whose path is short enough for a socket. It disappears with the
// mount namespace.
func tempDir(t *testing.T) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "")
	must.NoError(t, err)
	return dir
}

func randomBytes(seed string, size int) []byte {
	content := make([]byte, size)
	_, _ = rand.NewChaCha8(sha256.Sum256([]byte(seed))).Read(content) // it never fails
	return content
}

// files is a folder's content, by name.
type files map[string][]byte

// sums is the SHA-256 of each file, by name.
type sums map[string][sha256.Size]byte

func (f files) write(t *testing.T) (folder string) {
	t.Helper()
	folder = tempDir(t)
	for name, content := range f {
		path := filepath.Join(folder, name)
		must.NoError(t, os.MkdirAll(filepath.Dir(path), 0o755))
		must.NoError(t, os.WriteFile(path, content, 0o644))
	}
	return folder
}

func (f files) sums() sums {
	all := sums{}
	for name, content := range f {
		all[name] = sha256.Sum256(content)
	}
	return all
}

// visibleFiles returns the sums of the files that a reader sees in a store's files folder.
func visibleFiles(t *testing.T, store string) sums {
	t.Helper()
	all, folder := sums{}, os.DirFS(filepath.Join(store, "files", provider))
	must.NoError(t, fs.WalkDir(folder, ".", func(name string, entry fs.DirEntry, err error) error {
		if name == "." && errors.Is(err, fs.ErrNotExist) || err == nil && entry.IsDir() {
			return nil
		}
		content, readErr := fs.ReadFile(folder, name)
		all[name] = sha256.Sum256(content)
		return errors.Join(err, readErr)
	}))
	return all
}

func expectVisible(t *testing.T, store string, want sums) {
	t.Helper()
	got := visibleFiles(t, store)
	for name, sum := range want {
		if got[name] != sum {
			t.Fatalf("%s has the sum %.4x, want %.4x", name, got[name], sum)
		}
	}
	if len(got) != len(want) {
		t.Fatalf("%d files are in view, want %d", len(got), len(want))
	}
}

func mount(t *testing.T, image flash.Image) (dir string) {
	t.Helper()
	dir = tempDir(t)
	unmount, err := image.Mount(dir)
	must.NoError(t, err)
	t.Cleanup(func() { must.NoError(t, unmount()) })
	return dir
}

func insert(t *testing.T, image flash.Image) *flash.Card {
	t.Helper()
	card, err := flash.Insert(image, tempDir(t))
	must.NoError(t, err)
	t.Cleanup(func() {
		card.Fail(nil)
		must.NoError(t, card.Eject())
	})
	return card
}

func storeOn(dir string) string { return filepath.Join(dir, "store") }

func openStore(t *testing.T, dir, trustLine string) (*filestore.Store, *certs.Trust) {
	t.Helper()
	authority, err := certs.ParseAuthority(trustLine)
	must.NoError(t, err)
	trust := certs.NewTrust(authority)
	store, err := filestore.Open(dir, trust)
	must.NoError(t, err)
	t.Cleanup(func() { _ = store.Close() }) // Close may fail, because the disk may be full
	return store, trust
}

func importAll(t *testing.T, store *filestore.Store, dir string) error {
	t.Helper()
	all, err := pattern.Parse("*")
	must.NoError(t, err)
	folder, err := importer.OpenFolder(dir)
	if err != nil {
		return err
	}
	defer folder.Close()
	report, err := importer.Import(t.Context(), folder, store, pattern.List{all}, func(importer.Progress) {})
	return errors.Join(err, report.Err())
}

// A snapshot is a copy of the repository after one publish.
type snapshot struct {
	repo  string
	sums  sums
	certs map[string]*certs.Certificate // by name, including withdrawals and the catalogue
}

// A world is a publisher, and a channel with devices that are all in range.
type world struct {
	program testbed.Program
	blank   flash.Image
	ca      *testbed.CA
	maps    *testbed.Provider
	air     *air.Air
}

func newWorld(t *testing.T, devices int, rate float64) *world {
	t.Helper()
	w := &world{}
	w.program, w.blank = prepare(t)
	w.air = airtest.New(t, air.Config{Devices: devices, Rate: rate})
	must.NoError(t, w.air.AllInRange())
	var err error
	w.ca, err = w.program.NewCA(t.Context(), tempDir(t))
	must.NoError(t, err)
	w.issue(t)
	return w
}

func (w *world) issue(t *testing.T) {
	t.Helper()
	var err error
	w.maps, err = w.ca.Issue(t.Context(), provider)
	must.NoError(t, err)
}

func (w *world) publish(t *testing.T, content files) snapshot {
	t.Helper()
	must.NoError(t, w.maps.Publish(t.Context(), content.write(t), "--prune"))
	e := snapshot{tempDir(t), content.sums(), map[string]*certs.Certificate{}}
	must.NoError(t, os.CopyFS(e.repo, os.DirFS(w.maps.Repo)))
	f, err := os.Open(filepath.Join(e.repo, repo.ManifestName(provider)))
	must.NoError(t, err)
	defer f.Close()
	manifest, err := repo.ReadManifest(f, provider)
	must.NoError(t, err)
	for c, err := manifest.Next(); !errors.Is(err, io.EOF); c, err = manifest.Next() {
		must.NoError(t, err)
		e.certs[c.Name] = &c.Certificate
	}
	return e
}

// device configures a device on radio i whose store is on the disk at dir.
func (w *world) device(t *testing.T, i int, dir string) *testbed.Device {
	t.Helper()
	d, err := w.program.NewDevice(tempDir(t), w.air.Device(i), w.ca)
	must.NoError(t, err)
	must.NoError(t, d.Set("store.dir", storeOn(dir)))
	t.Cleanup(func() {
		d.Kill()
		if t.Failed() {
			t.Logf("device %d:\n%s", i, d.Log())
		}
	})
	return d
}

// startDevice configures a device as the method device does, starts it, and waits for its radio.
func (w *world) startDevice(t *testing.T, i int, dir string) *testbed.Device {
	t.Helper()
	d := w.device(t, i, dir)
	must.NoError(t, d.Launch())
	await(t, d, "its radio", func(s status.Status) bool { return s.Radio.State == status.RadioUp })
	return d
}

func importSnapshot(t *testing.T, d *testbed.Device, e snapshot) {
	t.Helper()
	_, err := d.Run(t.Context(), "import", e.repo)
	must.NoError(t, err)
}

func await(t *testing.T, d *testbed.Device, what string, done func(status.Status) bool) status.Status {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), timeout)
	defer cancel()
	s, err := d.Await(ctx, done)
	if err != nil {
		t.Fatalf("waited for %s: %v\n%+v", what, err, s)
	}
	return s
}

// hasSnapshot reports whether a device lists exactly the snapshot's versions, and shares them all.
func hasSnapshot(t *testing.T, d *testbed.Device, e snapshot) bool {
	list, err := d.Files(t.Context())
	held := 0
	for _, f := range list.Files {
		if f.SHA256 == "" {
			continue
		}
		if c := e.certs[f.Name]; c == nil || c.Version != f.Version || !f.Shared || f.SHA256 != fmt.Sprintf("%x", c.SHA256) {
			return false
		}
		held++
	}
	return err == nil && held == len(e.sums)
}

func awaitSnapshot(t *testing.T, d *testbed.Device, e snapshot) status.Status {
	t.Helper()
	return await(t, d, "the published files", func(s status.Status) bool { return s.Files.Complete == len(e.sums) && hasSnapshot(t, d, e) })
}
