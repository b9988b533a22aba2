package repo

import (
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"broadside/certs"
	"broadside/internal/test/must"
)

func laterKey(b []byte) []byte { return bytes.ReplaceAll(b, []byte("KEY-"), []byte("KEY 2-")) }

// withLaterCertificate adds one to a manifest.
func withLaterCertificate(manifest []byte) []byte {
	return compress(append(must.Get(io.ReadAll(must.Get(gzip.NewReader(bytes.NewReader(manifest))))), 0, 2, 2, 0))
}

func TestLaterFormatsAreLeftAlone(t *testing.T) {
	commands := map[string]func(*desk) error{
		"publish": func(d *desk) (err error) {
			if d.signer, err = LoadSigner(d.key); err != nil {
				return err
			}
			return d.try(Options{Ledger: LedgerPath(d.key)})
		},
		"trim":   func(d *desk) error { _, err := Trim(t.Context(), d.repo, nil, TrimOptions{}); return err },
		"revoke": func(d *desk) error { _, err := Revoke(t.Context(), d.ca, d.repo, "maps", nil); return err },
		"issue":  func(d *desk) error { _, err := Issue(d.ca, "maps", d.key); return err },
	}
	text := func(s string) func([]byte) []byte { return func([]byte) []byte { return []byte(s) } }
	manifest := text(string(compress([]byte("broadside manifest 2\n"))))
	for _, test := range []struct {
		file     string
		alter    func([]byte) []byte
		commands string
	}{
		{"repo/" + IndexName, text("broadside repository 2\n" + strings.Repeat("?", maxSerialsSize)), "publish trim revoke"},
		{"repo/" + ManifestName("maps"), manifest, "publish trim revoke"},
		{"repo/" + ManifestName("maps"), withLaterCertificate, "publish trim revoke"},
		{"repo/" + historyName("maps"), text("broadside history 2\n"), "publish trim"},
		{"maps.key.ledger", manifest, "publish"},
		{"maps.key.ledger", withLaterCertificate, "publish"},
		{"maps.key", laterKey, "publish issue"},
		{"ca/" + caKeyName, laterKey, "issue revoke"},
		{"ca/" + caSerialsName, text("broadside serials 2\n"), "issue revoke"},
	} {
		d := newDesk(t, "a")
		for _, next := range []string{"2", "3"} {
			must.Do(commands["publish"](d))
			d.write("a", next)
		}
		top := filepath.Dir(d.repo)
		path := filepath.Join(top, test.file)
		must.Do(os.WriteFile(path, test.alter(must.Get(os.ReadFile(path))), 0o600))
		if strings.HasSuffix(path, IndexName) {
			must.Do(os.Remove(filepath.Join(d.repo, lockName)))
		}
		before := snapshot(top)
		for command := range strings.FieldsSeq(test.commands) {
			if err := commands[command](d); err == nil || !strings.HasSuffix(err.Error(), "upgrade this one") {
				t.Errorf("%s with a later %s: %v", command, test.file, err)
			}
			equal(t, "the files after "+command+" with a later "+test.file, snapshot(top), before)
		}
	}
}

func TestDamageIsNotTakenForALaterFormat(t *testing.T) {
	d := newDesk(t, "a")
	d.publish(Options{})
	manifest := withLaterCertificate(must.Get(os.ReadFile(filepath.Join(d.repo, ManifestName("maps")))))
	manifest[len(manifest)-8] ^= 1 // in gzip's checksum
	if _, err := readAll(manifest); !errors.Is(err, certs.ErrMalformed) {
		t.Errorf("got %v", err)
	}
}

func TestKeysAndLedgersOfALaterFormatAreNotPublished(t *testing.T) {
	d := newDesk(t, "a")
	d.write("next.key", string(laterKey(d.signer.Marshal())))
	d.write("next.key.ledger", string(compress([]byte("broadside manifest 2\n"))))
	d.publish(Options{})
	d.expect("a v1")
}
