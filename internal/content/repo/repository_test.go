package repo

import (
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"broadside/certs"
	"broadside/internal/base/durable"
	"broadside/internal/test/must"
)

func (pub *testPublisher) providerList() string {
	return string(must.Get(os.ReadFile(filepath.Join(pub.repo, ProviderListName))))
}

func TestSeveralProvidersInOneRepository(t *testing.T) {
	pub := newTestPublisher(t, "a")
	var all sync.WaitGroup
	for _, provider := range []string{"maps", "aux", "fuel", "x.y"} {
		signer := must.Get(Issue(pub.ca, provider, filepath.Join(t.TempDir(), "key")))
		all.Go(func() { must.Get(Publish(t.Context(), pub.repo, pub.folder, signer, Options{})) })
	}
	all.Wait()
	const want = "broadside repository 1\naux 1\nfuel 1\nmaps 2\nx.y 1\n"
	must.Equal(t, "index", pub.providerList(), want)
	for name := range snapshot(pub.repo) {
		if !IsName(name) && name != lockName {
			t.Errorf("stray file %s", name)
		}
	}

	must.Do(os.Remove(filepath.Join(pub.repo, ProviderListName)))
	must.ErrorContains(t, pub.tryPublish(Options{}), "replaced")
	pub.issue()
	pub.publish(Options{})
	must.Equal(t, "rebuilt index", pub.providerList(), strings.Replace(want, "maps 2", "maps 3", 1))
}

func TestPublishWaitsForTheLock(t *testing.T) {
	pub := newTestPublisher(t, "a")
	pub.publish(Options{})
	pub.write("a", "changed")
	lock := must.Get(durable.Lock(t.Context(), filepath.Join(pub.repo, lockName), durable.Public, nil))
	waited := false
	pub.publish(Options{Progress: func(p Progress) {
		if p.Waiting {
			pub.expect("a v1")
			waited = true
			must.Do(lock.Close())
		}
	}})
	must.Equal(t, "waited", waited, true)
	pub.expect("a v2")
}

func TestInterruptedPublishLeavesNothing(t *testing.T) {
	pub := newTestPublisher(t, "a", "b")
	pub.publish(Options{})
	before := snapshot(pub.repo)
	pub.write("a", "changed")
	// A crash leaves a staged blob, which the next publish must clear.
	staging := newBlobWriter(pub.open()).staging
	must.Do(os.Mkdir(staging, 0o755))
	must.Do(os.WriteFile(filepath.Join(staging, "left"), nil, 0o644))

	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	_, err := Publish(ctx, pub.repo, pub.folder, pub.signer, Options{Progress: func(p Progress) {
		if p.Name == "b" {
			cancel()
		}
	}})
	must.ErrorContains(t, err, context.Canceled.Error())
	must.Equal(t, "repository", snapshot(pub.repo), before)
}

func TestLostManifestNeedsANewKey(t *testing.T) {
	for _, lose := range []func(string) error{os.Remove, func(path string) error { return os.Truncate(path, 400) }} {
		pub := newTestPublisher(t, "a", "b", "c")
		pub.publish(Options{})
		must.Do(lose(filepath.Join(pub.repo, ManifestName("maps"))))
		must.ErrorContains(t, pub.tryPublish(Options{}), "manifest.bin", "new key")
		pub.issue()
		pub.publish(Options{})
		pub.expect("a v1", "b v1", "c v1")
	}
}

func compress(b []byte) []byte {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	must.Get(w.Write(b))
	must.Do(w.Close())
	return out.Bytes()
}

func readAll(manifest []byte) (files []*certs.Signed, err error) {
	m, err := ReadManifest(bytes.NewReader(manifest), "maps")
	for err == nil {
		var c *certs.Signed
		if c, err = m.Next(); err == nil {
			files = append(files, c)
		}
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return files, err
}

func TestDamagedManifests(t *testing.T) {
	pub := newTestPublisher(t, "a", "b")
	pub.publish(Options{})
	good := must.Get(os.ReadFile(filepath.Join(pub.repo, ManifestName("maps"))))
	files := must.Get(readAll(good))
	build := func(record certs.Provider, files ...*certs.Signed) []byte {
		var b bytes.Buffer
		must.Do(writeManifest(&b, record, files))
		return b.Bytes()
	}
	fuel := must.Get(Issue(pub.ca, "fuel", filepath.Join(t.TempDir(), "key")))
	bad := map[string][]byte{
		"a web page":            []byte("<html>not found</html>"),
		"a name twice":          build(pub.signer.Provider(), files[1], files[1]),
		"another's record":      build(fuel.Provider()),
		"another's certificate": build(pub.signer.Provider(), must.Get(fuel.Sign([]certs.Certificate{{Name: "a", Version: 1}}))...),
		"an endless header":     compress(make([]byte, 1<<20)),
		"a huge item":           compress([]byte(header(kindManifest) + strings.Repeat("\xff", 1<<17))),
	}
	for size := range good {
		bad[fmt.Sprint("cut at ", size)] = good[:size]
	}
	for what, manifest := range bad {
		if _, err := readAll(manifest); !errors.Is(err, certs.ErrMalformed) {
			t.Errorf("%s: got %v", what, err)
		}
	}
}

func FuzzManifest(f *testing.F) {
	pub := newTestPublisher(f, "a", "b/c")
	pub.publish(Options{})
	seed := must.Get(os.ReadFile(filepath.Join(pub.repo, ManifestName("maps"))))
	f.Add(seed)
	f.Add(must.Get(io.ReadAll(must.Get(gzip.NewReader(bytes.NewReader(seed))))))
	f.Fuzz(func(t *testing.T, b []byte) {
		for _, manifest := range [][]byte{b, compress(b)} {
			files, _ := readAll(manifest)
			for i, c := range files {
				if c.Provider != "maps" || i > 0 && c.Name <= files[i-1].Name {
					t.Errorf("certificate %d is out of place", i)
				}
			}
		}
	})
}

func FuzzProviderList(f *testing.F) {
	f.Add([]byte("\ufeffbroadside repository 1\r\nmaps 2\r\nfuel 1\r\n"))
	f.Fuzz(func(t *testing.T, b []byte) {
		providers, _ := ReadProviderList(bytes.NewReader(b))
		if slices.ContainsFunc(providers, func(p string) bool { return !IsName(ManifestName(p)) }) {
			t.Errorf("unsafe name among %q", providers)
		}
	})
}
