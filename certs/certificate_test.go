package certs

import (
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"broadside/internal/test/must"
)

func TestCertificateRules(t *testing.T) {
	_, signer, _ := newProvider()
	for what, c := range map[string]Certificate{
		"version 0":                 {Name: "a"},
		"a name with .. in it":      {Name: "../a", Version: 1},
		"too large":                 {Name: "a", Version: 1, Size: MaxSize + 1},
		"a withdrawal with content": {Name: "a", Version: 1, Withdrawn: true, Size: 1},
		"a withdrawn catalogue":     {Version: 1, Withdrawn: true},
		"a huge catalogue":          {Version: 1, Size: maxCatalogueSize + 1},
		"too many encodings":        {Name: "a", Version: 1, Encodings: make([]Encoding, maxEncodings+1)},
		"too large an encoding":     {Name: "a", Version: 1, Encodings: []Encoding{{Size: MaxSize + 1}}},
	} {
		if _, err := signer.Sign([]Certificate{c}); err == nil {
			t.Errorf("%s: signed", what)
		}
		c.Provider, c.KeySerial = "maps", 1
		_, err := ParseCertificate(c.Marshal())
		wantErr(t, what, err, ErrMalformed)
	}
}

func TestCertificateKeepsEveryField(t *testing.T) {
	_, signer, _ := newProvider()
	want := must.Get(signer.Sign([]Certificate{{
		Name: "карты/å.gpx", Version: math.MaxUint32, Priority: 7, Published: -1, Size: MaxSize,
		SHA256: [32]byte{1}, Root: Hash{2}, Encodings: []Encoding{{Kind: 200, Size: 1<<32 + 1, Root: Hash{3}, Params: []byte{4}}},
	}}))[0]
	if diff := cmp.Diff(want, must.Get(ParseSigned(want.Marshal()))); diff != "" {
		t.Error(diff)
	}
}

func TestLongestNameInLargestBatchFitsAFrame(t *testing.T) {
	c := Certificate{Provider: strings.Repeat("p", maxProviderName), Name: strings.Repeat("n", maxName)}
	path := int(math.Ceil(math.Log2(MaxFiles + 1)))
	proof := (&batch{}).proof(slices.Repeat([][][32]byte{make([][32]byte, 2)}, path), 0)
	if size := len(c.Marshal()) + len(proof); size > MaxSignedSize {
		t.Errorf("%d bytes", size)
	}
}

func TestLaterFormatIsNamedAsSuch(t *testing.T) {
	later := []byte{format + 1}
	_, err := ParseSigned(later)
	wantErr(t, "certificate", err, ErrFormat)
	_, err = ParseProvider(later)
	wantErr(t, "record", err, ErrFormat)
	wantErr(t, "catalogue", ParseCatalogue(later, nil), ErrFormat)
}

func TestIDs(t *testing.T) {
	a := Certificate{Provider: "maps", Name: "a", KeySerial: 1, Version: 1, Size: 1}
	b := a
	b.KeySerial, b.Key = 2, KeyID{1}
	if a.FileID() != b.FileID() || a.Blob().ID() != b.Blob().ID() || a.InstanceID() == b.InstanceID() {
		t.Error("a new key must change the instance id, and neither the file's nor the blob's")
	}
	if NewFileID("ab", "c") == NewFileID("a", "bc") {
		t.Error("the id does not separate provider and name")
	}
}

func TestStampOrder(t *testing.T) {
	rising := []Stamp{{}, {1, 1, [8]byte{}}, {1, 1, [8]byte{9}}, {1, 2, [8]byte{}}, {1, math.MaxUint32, [8]byte{}}, {2, 1, [8]byte{}}}
	for i, a := range rising {
		for j, b := range rising {
			if a.After(b) != (i > j) {
				t.Errorf("%v after %v: %v", a, b, a.After(b))
			}
		}
	}
}

func TestNames(t *testing.T) {
	long := strings.Repeat
	for _, c := range []struct {
		check     func(string) error
		good, bad []string
	}{{
		CheckName,
		[]string{"FR:radars:all.zip", "maps /a.", long("я", 127), ".hidden", `a\b`, long("a", 255), long("a/", 31) + "a"},
		[]string{"", "/a", "a/", "a//b", ".", "a/../b", "a\x00", "a\n", "\u009b", "\xff", long("a", 256), long("a/", 32) + "a", long(long("a", 200)+"/", 3) + "a"},
	}, {
		CheckProviderName,
		[]string{"a", "maps.example-1_x", long("a", 63)},
		[]string{"", "Maps", ".a", "a.", "a/b", "å", long("a", 64)},
	}} {
		for _, name := range slices.Concat(c.good, c.bad) {
			if err := c.check(name); (err == nil) != slices.Contains(c.good, name) {
				t.Errorf("%q: %v", name, err)
			}
		}
	}
}

func catalogueNames(b []byte) (names []string, err error) {
	err = ParseCatalogue(b, func(name string) { names = append(names, name) })
	return names, err
}

func TestCatalogue(t *testing.T) {
	deep := strings.Repeat("d", 250) + "/" + strings.Repeat("e", 250)
	want := []string{"a", "a/b", deep + "1", deep + "2", "ä", "å"}
	got := must.Get(catalogueNames(MarshalCatalogue([]string{"å", deep + "2", "a/b", "a", "ä", deep + "1", "a"})))
	if diff := cmp.Diff(want, got); diff != "" {
		t.Error(diff)
	}
	for what, b := range map[string]string{
		"empty":           "",
		"out of order":    "\x01\x00\x00\x01b\x00\x00\x01a",
		"repeated":        "\x01\x00\x00\x01a\x01\x00\x00",
		"prefix too long": "\x01\x01\x00\x01a",
		"parent folder":   "\x01\x00\x00\x02..",
		"cut short":       "\x01\x00\x00\x02a",
	} {
		_, err := catalogueNames([]byte(b))
		wantErr(t, what, err, ErrMalformed)
	}
}
