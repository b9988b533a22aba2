package e2e

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"github.com/google/go-cmp/cmp"

	"broadside/internal/status"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/testbed"
)

// files is a folder's content, by name.
type files map[string][]byte

func (f files) write(t testing.TB) (folder string) {
	t.Helper()
	folder = t.TempDir()
	for name, content := range f {
		path := filepath.Join(folder, name)
		must.NoError(t, os.MkdirAll(filepath.Dir(path), 0o755))
		must.NoError(t, os.WriteFile(path, content, 0o644))
	}
	return folder
}

// sums is the SHA-256 of each file, in hex, by provider/name.
type sums map[string]string

func (f files) sums(provider string) sums {
	all := sums{}
	for name, content := range f {
		sum := sha256.Sum256(content)
		all[provider+"/"+name] = hex.EncodeToString(sum[:])
	}
	return all
}

// walk opens every regular file under dir.
func walk(t testing.TB, dir string, visit func(name string, content io.Reader)) {
	t.Helper()
	must.NoError(t, fs.WalkDir(os.DirFS(dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		f, err := os.Open(filepath.Join(dir, name))
		if err != nil {
			return err
		}
		defer f.Close()
		visit(name, f)
		return nil
	}))
}

func sumsOnDisk(t testing.TB, dir string) sums {
	t.Helper()
	all := sums{}
	walk(t, dir, func(name string, content io.Reader) {
		hash := sha256.New()
		_, err := io.Copy(hash, content)
		must.NoError(t, err)
		all[name] = hex.EncodeToString(hash.Sum(nil))
	})
	return all
}

// awaitFiles waits until the device lists the wanted files, and then checks that its disk
// has those files and no others.
func (w *world) awaitFiles(d *testbed.Device, want sums) {
	w.t.Helper()
	w.await(d, "its files", func(status.Status) bool {
		list, err := d.Files(w.ctx)
		held := 0
		for _, f := range list.Files {
			if sum, ok := want[f.Provider+"/"+f.Name]; ok && sum == f.SHA256 {
				held++
			}
		}
		return err == nil && held == len(want)
	})
	if diff := cmp.Diff(want, sumsOnDisk(w.t, d.FilesDir())); diff != "" {
		w.t.Fatalf("the files of %s (-want +got):\n%s", d.Radio.MAC(), diff)
	}
}

// storeContains reports whether any file of a stopped device's store contains needle. That
// includes the index and partial files.
func (w *world) storeContains(d *testbed.Device, needle []byte) (found bool) {
	w.t.Helper()
	walk(w.t, d.StoreDir(), func(_ string, r io.Reader) {
		content, err := io.ReadAll(r)
		must.NoError(w.t, err)
		found = found || bytes.Contains(content, needle)
	})
	return found
}

// randomStream returns an endless stream that cannot be compressed. The same seed gives the same stream.
func randomStream(seed string) *rand.ChaCha8 { return rand.NewChaCha8(sha256.Sum256([]byte(seed))) }

// marker returns the bytes that identify the content which generate makes from a seed.
func marker(seed string) []byte {
	sum := sha256.Sum256([]byte("mark " + seed))
	return sum[:12]
}

// generate returns random content with the seed's marker repeated in it. Any 741 bytes
// contain a whole marker. That is the smallest part of a block that a frame carries.
func generate(seed string, size int) []byte {
	content := make([]byte, size)
	_, _ = randomStream(seed).Read(content) // it never fails
	for at, m := 0, marker(seed); at < size; at += 700 {
		copy(content[at:], m)
	}
	return content
}

// publishLarge publishes one file of random content, without holding it in memory.
func (pub *publisher) publishLarge(size int64) sums {
	pub.t.Helper()
	root := pub.t.TempDir()
	folder := filepath.Join(root, pub.maps.Name)
	must.NoError(pub.t, os.Mkdir(folder, 0o755))
	f, err := os.Create(filepath.Join(folder, "large.bin"))
	must.NoError(pub.t, err)
	defer f.Close()
	_, err = io.CopyN(f, randomStream("large"), size)
	must.NoError(pub.t, err)
	must.NoError(pub.t, pub.maps.Publish(pub.ctx, folder))
	want := sumsOnDisk(pub.t, root)
	must.NoError(pub.t, os.RemoveAll(folder))
	return want
}
