package filestore

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"github.com/google/go-cmp/cmp"

	"broadside/certs"
	"broadside/internal/test/must"
)

const (
	block = certs.BlockSize
	// fanout is how many blocks lie under one tree node.
	fanout = block / len(certs.Hash{})
	// large is a file size that needs a tree of two levels, and therefore a tree file.
	large = 3 * fanout * block
)

func wantError(t testing.TB, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("got error %v, want %v", got, want)
	}
}

func seededRandom(seed byte) *rand.ChaCha8 { return rand.NewChaCha8([32]byte{seed}) }

func randomContent(seed byte, size int) string {
	b := make([]byte, size)
	must.Get(seededRandom(seed).Read(b))
	return string(b)
}

var (
	testCA = must.Get(certs.NewCA(seededRandom(1)))
	key1   = must.Get(testCA.Issue(seededRandom(2), "maps", 1))
	key2   = must.Get(testCA.Issue(seededRandom(3), "maps", 2))
)

// A version is a certificate with its content.
type version struct {
	*certs.Signed
	certs.Layout
	content string
	packed  []byte
}

func signedBy(signer *certs.Signer, name string, number uint32, content string) version {
	c := certs.Certificate{Name: name, Version: number, Size: uint64(len(content)), SHA256: sha256.Sum256([]byte(content))}
	v := version{Layout: certs.NewLayout(c.Size), content: content}
	nodes := make(nodeBuffer, v.Offset(v.Nodes()))
	c.Root = must.Get(certs.BuildTree(nodes, bytes.NewReader([]byte(content)), c.Size, c.Blob().Salt))
	v.Signed, v.packed = must.Get(signer.Sign([]certs.Certificate{c}))[0], append(nodes, content...)
	return v
}

func file(name string, number uint32, content string) version {
	return signedBy(key1, name, number, content)
}

func withdrawal(name string, number uint32) version {
	return version{Signed: must.Get(key1.Sign([]certs.Certificate{{Name: name, Version: number, Withdrawn: true}}))[0]}
}

func (v version) write(in *Incoming, first, end uint32) error {
	return in.Write(first, end, v.packed[v.Offset(first):v.Offset(end)])
}

// A device is a store under test.
type device struct {
	*Store
	t   *testing.T
	dir string
}

func newDevice(t *testing.T) *device {
	d := openDevice(t, t.TempDir())
	must.Get(d.AddProvider(key1.Provider()))
	d.commit()
	return d
}

func openDevice(t *testing.T, dir string) *device {
	t.Helper()
	s, err := Open(dir, certs.NewTrust(testCA.Authority()))
	must.NoError(t, err)
	t.Cleanup(func() { _ = s.closeFiles() }) // the test may have closed it
	return &device{s, t, dir}
}

func (d *device) path(name string) string { return filepath.Join(d.dir, name) }

func (d *device) reopen() *device {
	d.t.Helper()
	must.NoError(d.t, d.Close())
	return openDevice(d.t, d.dir)
}

// snapshot copies the store's folder, as it would be if the process were killed now.
func (d *device) snapshot() string {
	dir := d.t.TempDir()
	must.NoError(d.t, os.CopyFS(dir, os.DirFS(d.dir)))
	return dir
}

func (d *device) crash() *device { return openDevice(d.t, d.snapshot()) }

func (d *device) begin(v version) *Incoming {
	d.t.Helper()
	in, err := d.Begin(v.Signed)
	must.NoError(d.t, err)
	return in
}

// receive writes the tree and the data blocks that are missing.
func (d *device) receive(v version) *Incoming {
	d.t.Helper()
	in := d.begin(v)
	for n, have := uint32(0), in.Have(); !in.Complete(); n++ {
		if !have.Test(uint(n)) {
			must.NoError(d.t, v.write(in, n, n+1))
		}
	}
	return in
}

// receivePartly writes the tree and the first blocks of data.
func (d *device) receivePartly(v version, blocks uint32) *Incoming {
	d.t.Helper()
	in := d.begin(v)
	must.NoError(d.t, v.write(in, 0, v.Nodes()+blocks))
	return in
}

func (d *device) commit() []Outcome {
	d.t.Helper()
	outcomes, err := d.Commit()
	must.NoError(d.t, err)
	return outcomes
}

func (d *device) install(versions ...version) {
	d.t.Helper()
	for _, v := range versions {
		in := d.receive(v)
		d.commit()
		if done, err := in.Result(); !done || err != nil {
			d.t.Fatalf("install %s: done %v, %v", v.Name, done, err)
		}
		in.Close()
	}
}

func (d *device) wantRefused(v version, want error) {
	d.t.Helper()
	_, err := d.Begin(v.Signed)
	wantError(d.t, err, want)
}

func (d *device) wantBlocks(v version, want uint) {
	d.t.Helper()
	in := d.begin(v)
	defer in.Close()
	if got := in.Have().Count(); got != want {
		d.t.Fatalf("%d blocks are kept, want %d", got, want)
	}
}

// hashFiles returns the SHA-256 of each file under a folder.
func hashFiles(dir string) map[string][sha256.Size]byte {
	found := map[string][sha256.Size]byte{}
	_ = fs.WalkDir(os.DirFS(dir), ".", func(name string, e fs.DirEntry, err error) error { // a missing folder has no files
		if err == nil && !e.IsDir() {
			found[name] = sha256.Sum256(must.Get(os.ReadFile(filepath.Join(dir, name))))
		}
		return err
	})
	return found
}

// hashesOf returns what hashFiles should find in a files folder that has these versions.
func hashesOf(versions []version) map[string][sha256.Size]byte {
	hashes := map[string][sha256.Size]byte{}
	for _, v := range versions {
		hashes["maps/"+v.Name] = v.SHA256
	}
	return hashes
}

// wantFiles checks that exactly these versions are in the files folder, are whole in the
// index, and can be read from the store.
func (d *device) wantFiles(versions ...version) {
	d.t.Helper()
	want := hashesOf(versions)
	for _, v := range versions {
		if c, err := d.Signed(v.FileID()); err != nil || !bytes.Equal(c.Marshal(), v.Marshal()) {
			d.t.Fatalf("the certificate of %s is %v, %v", v.Name, c, err)
		}
		if got, err := d.Read(&v.Certificate, nil, 0, v.Blocks()); err != nil || !bytes.Equal(got, v.packed) {
			d.t.Fatalf("%s is not served as it was received: %v", v.Name, err)
		}
	}
	whole := map[string][sha256.Size]byte{}
	for _, id := range d.IDs() {
		if f := d.File(id); f.Whole && !f.Held.Withdrawn {
			whole["maps/"+f.Held.Name] = f.Held.SHA256
		}
	}
	if diff := cmp.Diff(want, hashFiles(d.path(dirFiles))) + cmp.Diff(want, whole); diff != "" {
		d.t.Fatal(diff)
	}
}

// wantIncomingAndTrees checks the number of files in the incoming and trees folders.
func (d *device) wantIncomingAndTrees(incoming, trees int) {
	d.t.Helper()
	if p, t := len(hashFiles(d.path(dirIncoming))), len(hashFiles(d.path(dirTrees))); p != incoming || t != trees {
		d.t.Fatalf("%d incoming files and %d trees, want %d and %d", p, t, incoming, trees)
	}
}
