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

// A repository is one provider's view of a locked repository.
type repository struct {
	dir            string
	providerList   serials
	providerListOK bool           // the provider list on disk needs no change
	listedSerial   uint32         // the provider's key serial in the provider list on disk
	previous       certs.Provider // the provider record in the manifest; zero if there is none
	record         certs.Provider // the provider record of the key that is publishing
	files          map[string]*certs.Signed
	history        history // nil until it has been read
	ledger         *ledger
	manifestStale  bool // record or files has changes that the manifest on disk lacks
}

// openRepository reads what the provider has published. It refuses a key whose certificates devices
// would ignore.
func openRepository(dir string, signer *certs.Signer, opts Options) (_ *repository, err error) {
	r := &repository{dir: dir, record: signer.Provider(), files: map[string]*certs.Signed{}}
	if err := r.loadProviderList(); err != nil {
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
	return r, r.recoverFromLedger(orNow(opts.Now))
}

// refuseLaterFormat returns an error if the repository's provider list is of a later format. It
// must be called before anything is created in the repository, even the lock file. All other
// problems with the provider list are handled later, under the lock.
func refuseLaterFormat(dir string) error {
	if _, err := loadSerials(filepath.Join(dir, ProviderListName), kindProviderList); errors.Is(err, certs.ErrFormat) {
		return err
	}
	return nil
}

func (r *repository) path(name string) string { return filepath.Join(r.dir, filepath.FromSlash(name)) }

func (r *repository) loadProviderList() (err error) {
	r.providerList, err = loadSerials(r.path(ProviderListName), kindProviderList)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		err = r.rebuildProviderList()
	case errors.Is(err, certs.ErrMalformed):
		return fmt.Errorf("%w\nIf this folder is the repository, delete that file: publish then writes it again", err)
	default:
		r.providerListOK = r.providerList[r.record.Name] == r.record.KeySerial
	}
	r.listedSerial = r.providerList[r.record.Name]
	if err != nil {
		return err
	}
	return r.providerList.set(r.record.Name, r.record.KeySerial)
}

// rebuildProviderList builds the provider list from the manifests that can be read. A provider
// whose manifest cannot be read gets an error the next time that it publishes.
func (r *repository) rebuildProviderList() error {
	r.providerList = serials{}
	entries, err := os.ReadDir(r.dir)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		provider := strings.TrimPrefix(entry.Name(), providerPrefix)
		_ = r.withManifest(provider, func(m *Manifest) error { return r.providerList.set(provider, m.Provider.KeySerial) })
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

// loadManifest reads the provider's manifest. If a published manifest is missing or damaged, only a
// newer key or a key with a ledger may continue without it. Otherwise versions would start again
// below those that devices already have.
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
	case missing && r.listedSerial == 0, r.listedSerial > 0 && r.record.KeySerial > r.listedSerial, r.ledger.files != nil && r.record.KeySerial >= r.listedSerial:
		r.previous = certs.Provider{}
		clear(r.files)
		return nil
	case r.listedSerial == 0:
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

// save writes the ledger, the manifest and the provider list, each only if it has changed. The
// ledger is written first, so that it lists every version that a device could have received.
func (r *repository) save(signed []*certs.Signed) error {
	for _, c := range signed {
		r.files[c.Name] = c
	}
	switch path := r.path(ManifestName(r.record.Name)); {
	case r.manifestStale || len(signed) > 0:
		var manifest bytes.Buffer
		if err := writeManifest(&manifest, r.record, slices.SortedFunc(maps.Values(r.files), byName)); err != nil {
			return err
		}
		r.ledger.save(manifest.Bytes())
		defer advanceModTime(path)()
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
	if r.providerListOK {
		return nil
	}
	defer advanceModTime(r.path(ProviderListName))()
	return r.providerList.save(r.path(ProviderListName), kindProviderList)
}

// advanceModTime notes the modification time of a file that is about to be replaced. Call the
// returned function after replacing the file: it makes sure that the new time is later than the old
// one. Web servers and rsync treat a file as unchanged if its size and its time in seconds are the
// same. Some servers also do so if the time is earlier.
func advanceModTime(path string) (done func()) {
	old, oldErr := os.Stat(path)
	return func() {
		if now, err := os.Stat(path); oldErr == nil && err == nil {
			if least := old.ModTime().Add(ModTimeResolution); now.ModTime().Before(least) {
				_ = os.Chtimes(path, time.Time{}, least) // not every file system allows it
			}
		}
	}
}
