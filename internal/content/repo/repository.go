package repo

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"broadside/certs"
	"broadside/internal/base/durable"
)

// A repository is what one provider sees of a locked repository.
type repository struct {
	dir      string
	index    serials
	indexOK  bool           // the index on disk needs no change
	listed   uint32         // the provider's serial in the index on disk
	previous certs.Provider // the record in the manifest; zero if there is none
	record   certs.Provider // the publisher's
	files    map[string]*certs.Signed
	history  history // nil until it has been read
	ledger   *ledger
	behind   bool // the manifest on disk lacks something of record and files
}

// openRepository reads what the provider has published, and refuses a key
// whose work devices would ignore.
func openRepository(dir string, signer *certs.Signer, opts Options) (_ *repository, err error) {
	r := &repository{dir: dir, record: signer.Provider(), files: map[string]*certs.Signed{}}
	if err := r.loadIndex(); err != nil {
		return nil, err
	}
	if r.ledger, err = openLedger(opts.Ledger, r.path(ManifestName(r.record.Name)), signer); err != nil {
		return nil, err
	}
	if err := r.loadManifest(signer); err != nil {
		return nil, err
	}
	if err := checkKey(r.record, r.previous); err != nil {
		return nil, err
	}
	return r, r.catchUp(orClock(opts.Now))
}

// refuseLater comes before anything is made in a repository, even the lock's file. Any
// other fault of the index is dealt with under the lock.
func refuseLater(dir string) error {
	if _, err := loadSerials(filepath.Join(dir, IndexName), kindIndex); errors.Is(err, certs.ErrFormat) {
		return err
	}
	return nil
}

func (r *repository) path(name string) string { return filepath.Join(r.dir, filepath.FromSlash(name)) }

func (r *repository) loadIndex() (err error) {
	r.index, err = loadSerials(r.path(IndexName), kindIndex)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		err = r.rebuildIndex()
	case errors.Is(err, certs.ErrMalformed):
		return fmt.Errorf("%w\nIf this folder is the repository, delete that file: publish then writes it again", err)
	default:
		r.indexOK = r.index[r.record.Name] == r.record.KeySerial
	}
	r.listed = r.index[r.record.Name]
	if err != nil {
		return err
	}
	return r.index.set(r.record.Name, r.record.KeySerial)
}

// rebuildIndex lists the providers whose manifests can be read. Any other is
// told what is wrong when it next publishes.
func (r *repository) rebuildIndex() error {
	r.index = serials{}
	entries, err := os.ReadDir(r.dir)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		provider := strings.TrimPrefix(entry.Name(), providerPrefix)
		_ = r.withManifest(provider, func(m *Manifest) error { return r.index.set(provider, m.Provider.KeySerial) })
	}
	return nil
}

func (r *repository) withManifest(provider string, use func(*Manifest) error) error {
	f, err := os.Open(r.path(ManifestName(provider)))
	if err != nil {
		return err
	}
	defer f.Close()
	m, err := ReadManifest(f, provider)
	if err == nil {
		err = use(m)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", f.Name(), err)
	}
	return nil
}

// loadManifest lets only a newer key start afresh, or one with a ledger: otherwise
// versions would begin again below those that devices hold.
func (r *repository) loadManifest(signer *certs.Signer) error {
	err := r.withManifest(r.record.Name, func(m *Manifest) error {
		if err := r.readFiles(m); err != nil || r.ledger.current || r.previous.Key() != r.record.Key() {
			return err
		}
		return checkSignatures(r.files, signer)
	})
	switch missing := errors.Is(err, fs.ErrNotExist); {
	case !missing && !errors.Is(err, certs.ErrMalformed):
		return err
	case missing && r.listed == 0, r.listed > 0 && r.record.KeySerial > r.listed, r.ledger.files != nil && r.record.KeySerial >= r.listed:
		r.previous = certs.Provider{}
		clear(r.files)
		return nil
	case r.listed == 0:
		return fmt.Errorf("%w\nRestore it from a copy of the repository; or delete it, and publish with a new key from 'broadside ca issue'", err)
	}
	return fmt.Errorf("%w\nRestore it from a copy of the repository, or publish with a new key from 'broadside ca issue'", err)
}

func (r *repository) readFiles(m *Manifest) error {
	files, err := m.all()
	if err == nil {
		r.previous, r.files = m.Provider, files
	}
	return err
}

func checkKey(mine, theirs certs.Provider) error {
	var reason string
	switch {
	case mine.Revoked || theirs.Revoked && mine.KeySerial <= theirs.KeySerial:
		reason = "has been revoked"
	case mine.KeySerial < theirs.KeySerial:
		reason = fmt.Sprintf("has been replaced: the repository is signed with key %d", theirs.KeySerial)
	case mine.KeySerial == theirs.KeySerial && mine.Key() != theirs.Key():
		reason = "is not the key of that serial that signed the repository: it comes from another CA, or from a copy of the CA's folder"
	default:
		return nil
	}
	return fmt.Errorf("key %d of provider %s %s\nUse the provider's latest key file, or get a new one with 'broadside ca issue'. "+
		"A new CA first needs the line %q in its %s", mine.KeySerial, mine.Name, reason, serialLine(theirs), caSerialsName)
}

func byName(a, b *certs.Signed) int { return strings.Compare(a.Name, b.Name) }

// save replaces the ledger, the manifest and the index, each if it has to change.
// The ledger is first, so that it knows of every version that has left the desk.
func (r *repository) save(signed []*certs.Signed) error {
	for _, c := range signed {
		r.files[c.Name] = c
	}
	switch path := r.path(ManifestName(r.record.Name)); {
	case r.behind || len(signed) > 0:
		var manifest bytes.Buffer
		if err := writeManifest(&manifest, r.record, slices.SortedFunc(maps.Values(r.files), byName)); err != nil {
			return err
		}
		r.ledger.save(manifest.Bytes())
		defer keepLater(path)()
		if err := durable.Replace(path, durable.Public, durable.Bytes(manifest.Bytes())); err != nil {
			return err
		}
	case !r.ledger.current:
		manifest, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		r.ledger.save(manifest)
	}
	if r.indexOK {
		return nil
	}
	defer keepLater(r.path(IndexName))()
	return r.index.save(r.path(IndexName), kindIndex)
}

// keepLater returns a function that, once the file has been replaced, makes its
// time later than it was. Web servers and rsync take a file of the same size and
// second for unchanged, and some servers an earlier one too.
func keepLater(path string) (done func()) {
	old, missing := os.Stat(path)
	return func() {
		if now, err := os.Stat(path); missing == nil && err == nil {
			if least := old.ModTime().Add(TimeGrain); now.ModTime().Before(least) {
				_ = os.Chtimes(path, time.Time{}, least) // not every file system allows it
			}
		}
	}
}
