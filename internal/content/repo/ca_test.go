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
	pub := newTestPublisher(t)
	before := snapshot(pub.ca)
	_, err := InitCA(pub.ca)
	must.ErrorContains(t, err, "already holds a CA")

	must.Do(os.Remove(filepath.Join(pub.ca, caPublicName)))
	must.Equal(t, "an interrupted init is finished", must.Get(InitCA(pub.ca)), pub.authority)
	must.Equal(t, "the CA's folder", snapshot(pub.ca), before)

	must.Do(os.Remove(filepath.Join(pub.ca, caKeyName)))
	_, err = InitCA(pub.ca)
	must.ErrorContains(t, err, "already holds a CA")
}

func TestSerialsIncrease(t *testing.T) {
	pub := newTestPublisher(t)
	got := make([]uint32, 5)
	var all sync.WaitGroup
	for i := range got {
		out := filepath.Join(t.TempDir(), "key")
		all.Go(func() { got[i] = must.Get(Issue(pub.ca, "fuel", out)).Provider().KeySerial })
	}
	all.Wait()
	must.Equal(t, "serials issued at once", slices.Sorted(slices.Values(got)), []uint32{1, 2, 3, 4, 5})

	must.Do(os.Remove(filepath.Join(pub.ca, caSerialsName)))
	pub.issue()
	must.Equal(t, "serial after the replaced key's", must.Get(LoadSigner(pub.key)).Provider().KeySerial, 2)
}

func TestFailedIssueChangesNothing(t *testing.T) {
	pub := newTestPublisher(t, "notes.txt")
	dir := filepath.Dir(pub.ca)
	before := snapshot(dir)
	for out, cause := range map[string]string{
		"ca/ca.key":        "not a readable key of provider fuel",
		"maps.key":         "not a readable key of provider fuel",
		"folder/notes.txt": "not a readable key of provider fuel",
		"folder":           "not a readable key of provider fuel",
		"nowhere/fuel.key": "fuel.key",
	} {
		_, err := Issue(pub.ca, "fuel", filepath.Join(dir, out))
		must.ErrorContains(t, err, cause)
	}
	must.Equal(t, "files", snapshot(dir), before)

	must.Do(os.WriteFile(filepath.Join(pub.ca, caSerialsName), []byte("broadside serials 1\nmaps one\n"), 0o644))
	_, err := Issue(pub.ca, "maps", pub.key)
	must.ErrorContains(t, err, "serials.txt", "line 2")
}

func TestKeysAsWindowsSavesThem(t *testing.T) {
	pub := newTestPublisher(t)
	crlf := strings.ReplaceAll(string(pub.signer.Marshal()), "\n", "\r\n")
	utf16 := must.Get(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(crlf))
	for _, text := range []string{crlf, "\ufeff" + crlf, utf16, "caf\xe9\r\n" + crlf} {
		must.Do(os.WriteFile(pub.key, []byte(text), 0o600))
		if !bytes.Equal(must.Get(LoadSigner(pub.key)).Marshal(), pub.signer.Marshal()) || !must.Get(containsKey(strings.NewReader(text))) {
			t.Errorf("key not recognised in %.20q", text)
		}
	}
}
