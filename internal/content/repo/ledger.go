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

// LedgerPath returns the path of the ledger that belongs to a key file.
func LedgerPath(key string) string { return key + ledgerSuffix }

// A ledger is a copy of the last manifest that a key signed. It is stored beside the key file.
// Devices ignore a version that is not higher than the one they have. Without the ledger, a
// publisher whose repository was lost, or was restored from an old backup, would publish versions
// that devices ignore.
type ledger struct {
	path    string // empty if no ledger is kept
	current bool   // the ledger is identical to the repository's manifest
	// files has the ledger's certificates if this key signed them and the ledger is not current.
	files map[string]*certs.Signed
	// earlierFiles has the ledger's certificates if an earlier key signed them. earlierSerial is
	// the serial of that key.
	earlierFiles  map[string]*certs.Signed
	earlierSerial uint32
	// saveErr is why the ledger could not be written. This does not fail the publish, because a key
	// may come from a pipe or a read-only disk.
	saveErr error
}

// openLedger reads the ledger at path. The result's files field is nil if the ledger is identical
// to the manifest, is missing, is damaged, or belongs to another key.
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
	return l, nil // a damaged ledger is ignored, and is written again later
}

func (l *ledger) read(content []byte, manifest string, signer *certs.Signer) error {
	mine := signer.Provider()
	m, err := ReadManifest(bytes.NewReader(content), mine.Name)
	if err != nil {
		return err
	}
	if m.Provider.Key() != mine.Key() {
		l.earlierSerial = m.Provider.KeySerial
		if l.earlierSerial < mine.KeySerial {
			l.earlierFiles, err = m.all()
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

// checkSignatures verifies the certificates in files. Without this check, anyone who can write to
// the repository could mislead the publisher with certificates that no device would accept.
func checkSignatures(files map[string]*certs.Signed, signer *certs.Signer) error {
	trust := signer.Trust()
	for _, c := range files {
		if err := trust.Check(c); err != nil {
			return fmt.Errorf("%w manifest: %w", certs.ErrMalformed, err)
		}
	}
	return nil
}

// recoverFromLedger adds the versions that the ledger has and the repository lacks. The publish
// then writes the blobs that are missing.
func (r *repository) recoverFromLedger(now time.Time) error {
	l := r.ledger
	if l.files != nil {
		if r.previous.Key() != r.record.Key() {
			clear(r.files) // this key has already signed again every file that it should keep
		}
		r.previous = r.record
		return r.mergeNewer(l.files, now)
	}
	if c := r.files[""]; r.previous.Key() == r.record.Key() || c != nil && c.KeySerial > l.earlierSerial {
		l.earlierFiles = nil // a later key has published since
	}
	if l.earlierFiles == nil {
		return nil
	}
	maps.DeleteFunc(r.files, func(_ string, c *certs.Signed) bool { return c.KeySerial < l.earlierSerial })
	return r.mergeNewer(l.earlierFiles, now)
}

// confirms reports whether a new key may sign c again without seeing the file. A key file cannot
// tell the CA's record of an earlier key from a forgery, so only the ledger can confirm c.
func (l *ledger) confirms(c *certs.Signed) bool {
	known := l.earlierFiles[c.Name]
	if c.Withdrawn {
		return known == nil || known.Withdrawn // devices would also remove the file if it were left out
	}
	return known != nil && bytes.Equal(known.Certificate.Marshal(), c.Certificate.Marshal())
}

// isUnusable reports whether a ledger should be kept but gives no information about what was
// published.
func (l *ledger) isUnusable() bool {
	return l.path != "" && !l.current && l.files == nil && l.earlierFiles == nil
}

// mergeNewer takes over each certificate in files that is newer than the repository's.
func (r *repository) mergeNewer(files map[string]*certs.Signed, now time.Time) error {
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
	r.manifestStale = len(ahead) > 0
	return nil
}

func (l *ledger) save(manifest []byte) {
	if l.path != "" {
		l.saveErr = durable.Replace(l.path, durable.Public, durable.Bytes(manifest))
	}
}

// skipLedgers removes all ledgers from the list of files to publish. The ledger of the publishing
// key would otherwise change with every publish.
func skipLedgers(s *scanner) {
	s.inputs = slices.DeleteFunc(s.inputs, func(src inputFile) bool {
		if !strings.HasSuffix(src.name, ledgerSuffix) {
			return false
		}
		f, err := openRegular(s.root, src.path)
		if err != nil {
			return false // the publish will fail on this file later, with a helpful message
		}
		defer f.Close()
		if _, err := openManifest(f); err != nil && !errors.Is(err, certs.ErrFormat) {
			return false
		}
		s.skipped = append(s.skipped, Skip{Name: src.path, Reason: "a key's ledger"})
		return true
	})
}
