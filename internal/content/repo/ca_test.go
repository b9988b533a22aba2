package repo

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"broadside/internal/test/must"
)

func TestInitNeverReplacesAKey(t *testing.T) {
	d := newDesk(t)
	before := snapshot(d.ca)
	_, err := InitCA(d.ca)
	refused(t, err, "already holds a CA")

	must.Do(os.Remove(filepath.Join(d.ca, caPublicName)))
	equal(t, "an interrupted init is finished", must.Get(InitCA(d.ca)), d.authority)
	equal(t, "the CA's folder", snapshot(d.ca), before)

	must.Do(os.Remove(filepath.Join(d.ca, caKeyName)))
	_, err = InitCA(d.ca)
	refused(t, err, "already holds a CA")
}

func TestSerialsRise(t *testing.T) {
	d := newDesk(t)
	got := make([]uint32, 5)
	var all sync.WaitGroup
	for i := range got {
		out := filepath.Join(t.TempDir(), "key")
		all.Go(func() { got[i] = must.Get(Issue(d.ca, "fuel", out)).Provider().KeySerial })
	}
	all.Wait()
	equal(t, "serials issued at once", slices.Sorted(slices.Values(got)), []uint32{1, 2, 3, 4, 5})

	must.Do(os.Remove(filepath.Join(d.ca, caSerialsName)))
	d.issue()
	equal(t, "serial after the replaced key's", must.Get(LoadSigner(d.key)).Provider().KeySerial, 2)
}

func TestFailedIssueChangesNothing(t *testing.T) {
	d := newDesk(t, "notes.txt")
	dir := filepath.Dir(d.ca)
	before := snapshot(dir)
	for out, cause := range map[string]string{
		"ca/ca.key":        "not a readable key of provider fuel",
		"maps.key":         "not a readable key of provider fuel",
		"folder/notes.txt": "not a readable key of provider fuel",
		"folder":           "not a readable key of provider fuel",
		"nowhere/fuel.key": "fuel.key",
	} {
		_, err := Issue(d.ca, "fuel", filepath.Join(dir, out))
		refused(t, err, cause)
	}
	equal(t, "files", snapshot(dir), before)

	must.Do(os.WriteFile(filepath.Join(d.ca, caSerialsName), []byte("broadside serials 1\nmaps one\n"), 0o644))
	_, err := Issue(d.ca, "maps", d.key)
	refused(t, err, "serials.txt", "line 2")
}

func TestKeysAsWindowsSavesThem(t *testing.T) {
	d := newDesk(t)
	crlf := strings.ReplaceAll(string(d.signer.Marshal()), "\n", "\r\n")
	utf16 := must.Get(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(crlf))
	for _, text := range []string{crlf, "\ufeff" + crlf, utf16, "caf\xe9\r\n" + crlf} {
		must.Do(os.WriteFile(d.key, []byte(text), 0o600))
		if !bytes.Equal(must.Get(LoadSigner(d.key)).Marshal(), d.signer.Marshal()) || !must.Get(holdsKey(strings.NewReader(text))) {
			t.Errorf("key not recognised in %.20q", text)
		}
	}
}
