package certs

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"broadside/internal/test/must"
)

// fuzzCanonical checks that any input that parses is marshalled back to the same bytes.
func fuzzCanonical(f *testing.F, seed []byte, roundTrip func([]byte) ([]byte, error)) {
	f.Add(seed)
	f.Fuzz(func(t *testing.T, b []byte) {
		if got, err := roundTrip(b); err == nil && !bytes.Equal(got, b) {
			t.Errorf("%x is written back as %x", b, got)
		}
	})
}

func FuzzParseProvider(f *testing.F) {
	_, signer, _ := newProvider()
	fuzzCanonical(f, signer.Provider().Marshal(), func(b []byte) ([]byte, error) {
		p, err := ParseProvider(b)
		return p.Marshal(), err
	})
}

func FuzzParseCertificate(f *testing.F) {
	seed := Certificate{Provider: "maps", Name: "a/b", KeySerial: 1, Version: 1, Encodings: []Encoding{{Params: []byte{1}}}}
	fuzzCanonical(f, seed.Marshal(), func(b []byte) ([]byte, error) {
		c, err := ParseCertificate(b)
		return c.Marshal(), err
	})
}

func FuzzParseSigned(f *testing.F) {
	_, signer, trust := newProvider()
	genuine := map[InstanceID]bool{}
	for _, c := range signFiles(signer, 3) {
		genuine[c.InstanceID()] = true
		f.Add(c.Marshal())
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		c, err := ParseSigned(b)
		if err == nil && (!bytes.Equal(c.Marshal(), b) || trust.Check(c) == nil && !genuine[c.InstanceID()]) {
			t.Errorf("%x has a second form, or passes unsigned", b)
		}
	})
}

func FuzzParseCatalogue(f *testing.F) {
	f.Add(MarshalCatalogue([]string{"a", "a/b", "å"}))
	f.Fuzz(func(t *testing.T, b []byte) {
		if names, err := catalogueNames(b); err == nil && !slices.Equal(names, must.Get(catalogueNames(MarshalCatalogue(names)))) {
			t.Errorf("%q are not written back", names)
		}
	})
}

func FuzzParseAuthority(f *testing.F) {
	ca, _, _ := newProvider()
	f.Add(ca.Authority().String())
	f.Fuzz(func(t *testing.T, line string) {
		if a, err := ParseAuthority(line); err == nil && a.String() != strings.TrimSpace(line) {
			t.Errorf("%q is written back as %q", line, a)
		}
	})
}

func FuzzParseKeys(f *testing.F) {
	ca, signer, _ := newProvider()
	f.Add(ca.Marshal())
	f.Add(signer.Marshal())
	f.Fuzz(func(t *testing.T, text []byte) {
		if ca, err := ParseCA(text); err == nil && must.Get(ParseCA(ca.Marshal())).Authority() != ca.Authority() {
			t.Error("the CA's key is not written back")
		}
		if s, err := ParseSigner(text); err == nil && must.Get(ParseSigner(s.Marshal())).Provider() != s.Provider() {
			t.Error("the provider's key is not written back")
		}
	})
}

func FuzzReader(f *testing.F) {
	blob, packed := packBlob(BlockSize + 1)
	f.Add(packed)
	f.Fuzz(func(t *testing.T, b []byte) {
		if got, err := readWhole(blob, b); err == nil && !bytes.Equal(got, packed) {
			t.Error("other content passes")
		}
	})
}
