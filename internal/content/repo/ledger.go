package repo

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strings"
	"time"

	"broadside/certs"
	"broadside/internal/base/durable"
)

const ledgerSuffix = ".ledger"

// LedgerPath returns where the ledger of a key file is.
func LedgerPath(key string) string { return key + ledgerSuffix }

// A ledger is a copy, beside the key, of the last manifest that the key signed.
// Devices ignore a version that is not above theirs, so without it a repository
// that was lost, or restored from an old backup, would publish in vain.
type ledger struct {
	path    string // empty if none is kept
	current bool   // it equals the repository's manifest
	files   map[string]*certs.Signed
	// earlier is what it lists if it is still that of an earlier key, the one of that serial.
	earlier map[string]*certs.Signed
	serial  uint32
	// fault is why it could not be written. That stops no publish, as a key may come
	// from a pipe or a read-only disk.
	fault error
}

// openLedger leaves files nil if the ledger is the same as the manifest, or is missing,
// damaged or of another key.
func openLedger(path, manifest string, signer *certs.Signer) (*ledger, error) {
	l := &ledger{path: path}
	if path == "" {
		return l, nil
	}
	content, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return l, nil
	} else if err != nil {
		return nil, fmt.Errorf("%w\nThat file lists what the key has signed. Make it readable, or delete it if the repository is up to date", err)
	}
	if err := l.read(content, manifest, signer); errors.Is(err, certs.ErrFormat) {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return l, nil // one that is damaged is written again
}

func (l *ledger) read(content []byte, manifest string, signer *certs.Signer) error {
	mine := signer.Provider()
	m, err := ReadManifest(bytes.NewReader(content), mine.Name)
	if err != nil {
		return err
	}
	if m.Provider.Key() != mine.Key() {
		l.serial = m.Provider.KeySerial
		if l.serial < mine.KeySerial {
			l.earlier, err = m.all()
		}
		return err
	}
	if published, _ := os.ReadFile(manifest); bytes.Equal(published, content) {
		l.current = true
		return nil
	}
	files, err := m.all()
	if err == nil && checkSignatures(files, signer) == nil {
		l.files = files
	}
	return err
}

// checkSignatures keeps whoever can write to a repository from steering the
// publisher with certificates that no device would take.
func checkSignatures(files map[string]*certs.Signed, signer *certs.Signer) error {
	trust := signer.Trust()
	for _, c := range files {
		if err := trust.Check(c); err != nil {
			return fmt.Errorf("%w manifest: %w", certs.ErrMalformed, err)
		}
	}
	return nil
}

// catchUp brings the repository up to the ledger. Publishing then writes the blobs
// that are missing.
func (r *repository) catchUp(now time.Time) error {
	l := r.ledger
	if l.files != nil {
		if r.previous.Key() != r.record.Key() {
			clear(r.files) // the key has certified again all that it was meant to
		}
		r.previous = r.record
		return r.takeNewer(l.files, now)
	}
	if c := r.files[""]; r.previous.Key() == r.record.Key() || c != nil && c.KeySerial > l.serial {
		l.earlier = nil // a later key has published since
	}
	if l.earlier == nil {
		return nil
	}
	maps.DeleteFunc(r.files, func(_ string, c *certs.Signed) bool { return c.KeySerial < l.serial })
	return r.takeNewer(l.earlier, now)
}

// vouches reports whether a new key may certify c again, unseen. A key file cannot
// tell the CA's record of an earlier key from a forgery, so only the ledger counts.
func (l *ledger) vouches(c *certs.Signed) bool {
	known := l.earlier[c.Name]
	if c.Withdrawn {
		return known == nil || known.Withdrawn // devices would remove it if it were left out
	}
	return known != nil && bytes.Equal(known.Certificate.Marshal(), c.Certificate.Marshal())
}

// lacking reports whether a ledger is kept, and says nothing of what was published.
func (l *ledger) lacking() bool {
	return l.path != "" && !l.current && l.files == nil && l.earlier == nil
}

func (r *repository) takeNewer(files map[string]*certs.Signed, now time.Time) error {
	var ahead []*certs.Signed
	for name, c := range files {
		if old := r.files[name]; old == nil || c.Stamp().After(old.Stamp()) {
			ahead = append(ahead, c)
		}
	}
	slices.SortFunc(ahead, byName)
	if err := r.recordSuperseded(ahead, now); err != nil {
		return err
	}
	for _, c := range ahead {
		r.files[c.Name] = c
	}
	r.behind = len(ahead) > 0
	return nil
}

func (l *ledger) save(manifest []byte) {
	if l.path != "" {
		l.fault = durable.Replace(l.path, durable.Public, durable.Bytes(manifest))
	}
}

// skipLedgers leaves out the ledgers in the folder. The key's own would change with
// each publish.
func skipLedgers(s *scanner) {
	s.sources = slices.DeleteFunc(s.sources, func(src source) bool {
		if !strings.HasSuffix(src.name, ledgerSuffix) {
			return false
		}
		f, err := openRegular(s.root, src.path)
		if err != nil {
			return false // reading it fails again, with advice
		}
		defer f.Close()
		if _, err := openManifest(f); err != nil && !errors.Is(err, certs.ErrFormat) {
			return false
		}
		s.skipped = append(s.skipped, Skip{Name: src.path, Reason: "a key's ledger"})
		return true
	})
}
