package repo

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"time"

	"broadside/certs"
	"broadside/internal/durable"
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
	// fault is why it could not be written. That stops no publish, as a key may come
	// from a pipe or a read-only disk.
	fault error
}

// openLedger leaves files nil if the ledger has nothing to add to the manifest: it
// is the same, or is missing, damaged or of an earlier key.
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
	mine := signer.Provider()
	m, err := ReadManifest(bytes.NewReader(content), mine.Name)
	if errors.Is(err, certs.ErrFormat) {
		return nil, fmt.Errorf("%s: %w", path, err)
	} else if err != nil || m.Provider.Key() != mine.Key() {
		return l, nil //nolint:nilerr // it is written again
	}
	if published, _ := os.ReadFile(manifest); bytes.Equal(published, content) {
		l.current = true
	} else if files, err := m.all(); err == nil && checkSignatures(files, signer) == nil {
		l.files = files
	}
	return l, nil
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

// catchUp takes from the ledger each certificate that is newer than the
// repository's. Publishing then writes the blobs that are missing.
func (r *repository) catchUp(now time.Time) error {
	if r.previous.Key() != r.record.Key() {
		clear(r.files) // the key has certified again all that it was meant to
	}
	var ahead []*certs.Signed
	for name, c := range r.ledger.files {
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
	r.previous, r.behind = r.record, len(ahead) > 0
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
		if _, err := openManifest(f); err != nil {
			return false
		}
		s.skipped = append(s.skipped, Skip{Name: src.path, Reason: "a key's ledger"})
		return true
	})
}
