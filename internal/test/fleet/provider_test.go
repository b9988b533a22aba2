package fleet

import (
	"bytes"
	"fmt"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"broadside/certs"
	"broadside/internal/content/repo"
)

var (
	providerNames = []string{"maps", "cams", "fuel"}
	// Some of these names are the folders of others, so that files turn into folders and back.
	fileNames = []string{"a", "a/1", "a/2", "a/2/x", "b", "b/1", "c/1", "c/2", "c/3", "d", "e", "f"}
)

// A provider is a publisher, with its own record of what it has published.
type provider struct {
	*fleet
	name, folder string
	keys         []*certs.Signer   // every key that it has had, oldest first
	files        map[string][]byte // what is in its folder
	published    map[string][]byte // what it has published and not withdrawn
	past         [][]byte          // earlier contents, which an edit may bring back
	manifest     []*certs.Certificate
	// revoked and stolen describe its latest key.
	revoked, stolen bool
	mustPrune       bool // the next publish must withdraw the files that have left the folder
}

func (f *fleet) newProvider(name string) *provider {
	p := &provider{fleet: f, name: name, folder: f.newDir(), files: map[string][]byte{}, published: map[string][]byte{}}
	for range 5 {
		p.put(oneOf(f, fileNames...), p.content())
	}
	p.replaceKey()
	return p
}

func (p *provider) key() *certs.Signer { return p.keys[len(p.keys)-1] }

func (p *provider) keyPath() string { return filepath.Join(p.dir, p.name+".key") }

func isFolderOfOther(a, b string) bool {
	return strings.HasPrefix(a, b+"/") || strings.HasPrefix(b, a+"/")
}

func put(files map[string][]byte, name string, content []byte) {
	maps.DeleteFunc(files, func(other string, _ []byte) bool { return isFolderOfOther(name, other) })
	files[name] = content
}

func (p *provider) put(name string, content []byte) {
	put(p.files, name, content)
	p.past = append(p.past, content)
}

func (f *fleet) randomBytes(size int) []byte {
	b := make([]byte, size)
	for i := range b {
		b[i] = byte(f.random.Uint32())
	}
	return b
}

// content returns random file content. It covers every kind that the store or the protocol
// treats differently.
func (p *provider) content() []byte {
	draw := p.random.IntN(20)
	switch {
	case draw == 0:
		return []byte{}
	case draw == 1: // large enough to have a tree file on disk
		return p.randomBytes(139*certs.BlockSize + p.random.IntN(100_000))
	case draw < 4:
		return p.randomBytes(oneOf(p.fleet, 1, 2, 3)*certs.BlockSize + oneOf(p.fleet, -1, 0, 1))
	case draw < 7: // compressible
		return bytes.Repeat(p.randomBytes(1+p.random.IntN(6000)), 5)
	case draw < 10 && len(p.past) > 0:
		return oneOf(p.fleet, p.past...)
	}
	return p.randomBytes(p.random.IntN(oneOf(p.fleet, 500, 8000, 60_000)))
}

// edit changes the folder and publishes it.
func (p *provider) edit() {
	if p.revoked {
		p.replaceKey()
	}
	for range 1 + p.random.IntN(3) {
		name := oneOf(p.fleet, fileNames...)
		switch old, present := p.files[name]; {
		case !present || p.chance(4):
			p.put(name, p.content())
		case p.chance(3):
			delete(p.files, name)
		default: // an edit small enough for a patch
			at := p.random.IntN(len(old) + 1)
			p.put(name, slices.Concat(old[:at], p.randomBytes(1+p.random.IntN(1+len(old)/8)), old[at:]))
		}
	}
	p.publish()
}

func (p *provider) publish() {
	p.check(os.RemoveAll(p.folder))
	p.check(os.Mkdir(p.folder, 0o755))
	opts := repo.Options{Prune: p.mustPrune || !p.chance(3), Force: true, Now: p.date(), Ledger: repo.LedgerPath(p.keyPath())}
	p.mustPrune = false
	if opts.Prune {
		clear(p.published)
	}
	if p.chance(5) {
		opts.Priority = new(oneOf[uint8](p.fleet, 0, 1, 200))
	}
	for name, content := range p.files {
		p.check(os.MkdirAll(filepath.Join(p.folder, path.Dir(name)), 0o755))
		p.check(os.WriteFile(filepath.Join(p.folder, name), content, 0o644))
		put(p.published, name, content)
	}
	_, err := repo.Publish(p.t.Context(), p.repoDir(), p.folder, p.key(), opts)
	p.check(err)
	p.recordManifest()
	if !p.chance(4) {
		p.anyCar().importFrom(p.repoDir())
	}
}

func (f *fleet) date() time.Time { return time.Date(2027, 1, 1, 0, 0, 0, 0, time.UTC).Add(f.Now()) }

func (p *provider) replaceKey() {
	key, err := repo.Issue(p.caDir(), p.name, p.keyPath())
	p.check(err)
	p.keys = append(p.keys, key)
	p.revoked, p.stolen = false, false
	p.note("%s has key %d", p.name, key.Provider().KeySerial)
	p.publish()
}

func (p *provider) revoke() {
	p.note("the keys of %s are revoked", p.name)
	_, err := repo.Revoke(p.t.Context(), p.caDir(), p.repoDir(), p.name, func() {})
	p.check(err)
	p.revoked, p.mustPrune = true, true
	p.anyCar().importFrom(p.repoDir())
}

// loseRepository deletes the provider's part of the repository, and may restore it from an
// old copy. The provider then publishes again, from its ledger or under a new key.
func (p *provider) loseRepository() {
	part := path.Dir(repo.ManifestName(p.name))
	p.note("%s loses its part of the repository", p.name)
	p.check(os.RemoveAll(filepath.Join(p.repoDir(), part)))
	p.mustPrune = true
	if len(p.oldCopies) > 0 && p.chance(2) {
		p.note("and restores it from an old copy")
		p.check(os.Rename(p.snapshot(filepath.Join(oneOf(p.fleet, p.oldCopies...), part)), filepath.Join(p.repoDir(), part)))
	}
	if p.revoked || p.chance(2) {
		p.replaceKey()
	} else {
		p.publish()
	}
}

func (f *fleet) trim() {
	f.note("the repository is trimmed")
	_, err := repo.Trim(f.t.Context(), f.repoDir(), nil, repo.TrimOptions{Keep: f.random.IntN(2), Now: f.date()})
	f.check(err)
}

func (f *fleet) copyRepository() {
	f.note("the repository is copied to stick %d", len(f.oldCopies))
	f.oldCopies = append(f.oldCopies, f.snapshot(f.repoDir()))
}

func (f *fleet) importOldCopy() {
	if len(f.oldCopies) > 0 {
		f.anyCar().importFrom(oneOf(f, f.oldCopies...))
	}
}

func describe(c *certs.Certificate) string {
	what := fmt.Sprintf("%d bytes, %d encodings", c.Size, len(c.Encodings))
	if c.Withdrawn {
		what = "withdrawn"
	}
	return fmt.Sprintf("%s/%s key %d version %d (%s)", c.Provider, c.Name, c.KeySerial, c.Version, what)
}
