package certs

import (
	"bytes"
	"encoding/pem"
	"errors"
	"strings"
	"testing"

	"broadside/internal/test/must"
)

func TestAuthorityLineCatchesTypingErrors(t *testing.T) {
	ca, _, _ := newProvider()
	line := ca.Authority().String()
	if must.Get(ParseAuthority(" "+line+"\r\n")) != ca.Authority() {
		t.Error("the line does not give the key back")
	}
	eachAlteration([]byte(line), func(at int, b []byte) {
		for _, text := range []string{string(b), line[:at]} {
			if _, err := ParseAuthority(text); err == nil {
				t.Errorf("accepted %q", text)
			}
		}
	})
}

func TestKeyFiles(t *testing.T) {
	ca, signer, trust := newProvider()
	if must.Get(ParseCA(ca.Marshal())).Authority() != ca.Authority() {
		t.Error("the CA's key is not read back")
	}
	wantErr(t, "signed by the key read back", trust.Check(signFiles(must.Get(ParseSigner(signer.Marshal())), 1)[0]), nil)

	if _, err := ParseSigner(ca.Marshal()); err == nil || !strings.Contains(err.Error(), "wrong kind of key") {
		t.Errorf("a CA's key as a provider's: %v", err)
	}
	block, _ := pem.Decode(signer.Marshal())
	block.Bytes[0] ^= 1
	_, err := ParseSigner(pem.EncodeToMemory(block))
	wantErr(t, "an altered seed", err, ErrMalformed)
	_, err = ParseSigner(signer.Marshal()[:100])
	wantErr(t, "cut short", err, ErrMalformed)
}

func TestIssueRefusals(t *testing.T) {
	ca, _, _ := newProvider()
	if _, err := ca.Issue(seededRandom(1), "Maps", 1); err == nil {
		t.Error("issued to an invalid name")
	}
	if _, err := ca.Issue(seededRandom(1), "maps", 0); err == nil {
		t.Error("issued serial 0")
	}
	if _, err := ca.Issue(strings.NewReader("short"), "maps", 1); err == nil {
		t.Error("issued with too little randomness")
	}
}

func TestLaterFormatsAskForAnUpgrade(t *testing.T) {
	ca, signer, _ := newProvider()
	later := func(b []byte) []byte { return append([]byte{format + 1}, b[1:]...) }
	laterKey := func(b []byte) []byte { return bytes.ReplaceAll(b, []byte("KEY-"), []byte("KEY 2-")) }
	failure := func(_ any, err error) error { return err }
	for what, err := range map[string]error{
		"ca.pub":          failure(ParseAuthority("broadside-ca2:who knows")),
		"CA key":          failure(ParseCA(laterKey(ca.Marshal()))),
		"provider key":    failure(ParseSigner(laterKey(signer.Marshal()))),
		"provider record": failure(ParseProvider(later(signer.Provider().Marshal()))),
		"certificate":     failure(ParseSigned(later(signFiles(signer, 1)[0].Marshal()))),
		"catalogue":       ParseCatalogue(later(MarshalCatalogue(nil)), nil),
	} {
		if !errors.Is(err, ErrFormat) || !strings.Contains(err.Error(), "upgrade") {
			t.Errorf("%s: %v", what, err)
		}
	}
}
