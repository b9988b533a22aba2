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

func asLaterFormatKey(b []byte) []byte { return bytes.ReplaceAll(b, []byte("KEY-"), []byte("KEY 2-")) }

// withLaterCertificate appends a certificate of a later format to a manifest.
func withLaterCertificate(manifest []byte) []byte {
	return compress(append(must.Get(io.ReadAll(must.Get(gzip.NewReader(bytes.NewReader(manifest))))), 0, 2, 2, 0))
}

func TestLaterFormatsAreLeftAlone(t *testing.T) {
	commands := map[string]func(*testPublisher) error{
		"publish": func(pub *testPublisher) (err error) {
			if pub.signer, err = LoadSigner(pub.key); err != nil {
				return err
			}
			return pub.tryPublish(Options{Ledger: LedgerPath(pub.key)})
		},
		"trim": func(pub *testPublisher) error { _, err := Trim(t.Context(), pub.repo, nil, TrimOptions{}); return err },
		"revoke": func(pub *testPublisher) error {
			_, err := Revoke(t.Context(), pub.ca, pub.repo, "maps", nil)
			return err
		},
		"issue": func(pub *testPublisher) error { _, err := Issue(pub.ca, "maps", pub.key); return err },
	}
	text := func(s string) func([]byte) []byte { return func([]byte) []byte { return []byte(s) } }
	manifest := text(string(compress([]byte("broadside manifest 2\n"))))
	for _, test := range []struct {
		file     string
		alter    func([]byte) []byte
		commands string
	}{
		{"repo/" + ProviderListName, text("broadside repository 2\n" + strings.Repeat("?", maxSerialsSize)), "publish trim revoke"},
		{"repo/" + ManifestName("maps"), manifest, "publish trim revoke"},
		{"repo/" + ManifestName("maps"), withLaterCertificate, "publish trim revoke"},
		{"repo/" + historyName("maps"), text("broadside history 2\n"), "publish trim"},
		{"maps.key.ledger", manifest, "publish"},
		{"maps.key.ledger", withLaterCertificate, "publish"},
		{"maps.key", asLaterFormatKey, "publish issue"},
		{"ca/" + caKeyName, asLaterFormatKey, "issue revoke"},
		{"ca/" + caSerialsName, text("broadside serials 2\n"), "issue revoke"},
	} {
		pub := newTestPublisher(t, "a")
		for _, next := range []string{"2", "3"} {
			must.Do(commands["publish"](pub))
			pub.write("a", next)
		}
		top := filepath.Dir(pub.repo)
		path := filepath.Join(top, test.file)
		must.Do(os.WriteFile(path, test.alter(must.Get(os.ReadFile(path))), 0o600))
		if strings.HasSuffix(path, ProviderListName) {
			must.Do(os.Remove(filepath.Join(pub.repo, lockName)))
		}
		before := snapshot(top)
		for command := range strings.FieldsSeq(test.commands) {
			if err := commands[command](pub); err == nil || !strings.HasSuffix(err.Error(), "upgrade this one") {
				t.Errorf("%s with a later %s: %v", command, test.file, err)
			}
			must.Equal(t, "the files after "+command+" with a later "+test.file, snapshot(top), before)
		}
	}
}

func TestDamageIsNotTakenForALaterFormat(t *testing.T) {
	pub := newTestPublisher(t, "a")
	pub.publish(Options{})
	manifest := withLaterCertificate(must.Get(os.ReadFile(filepath.Join(pub.repo, ManifestName("maps")))))
	manifest[len(manifest)-8] ^= 1 // in gzip's checksum
	if _, err := readAll(manifest); !errors.Is(err, certs.ErrMalformed) {
		t.Errorf("got %v", err)
	}
}

func TestKeysAndLedgersOfALaterFormatAreNotPublished(t *testing.T) {
	pub := newTestPublisher(t, "a")
	pub.write("next.key", string(asLaterFormatKey(pub.signer.Marshal())))
	pub.write("next.key.ledger", string(compress([]byte("broadside manifest 2\n"))))
	pub.publish(Options{})
	pub.expect("a v1")
}
