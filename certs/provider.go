package certs

import (
	"bytes"
	"crypto/ed25519"
	"encoding/binary"
	"fmt"

	"golang.org/x/crypto/cryptobyte"
)

// A Provider is a CA's signed record of which key may sign a provider's files.
type Provider struct {
	Name      string
	KeySerial uint32 // starts at 1; a higher serial replaces a lower one
	Revoked   bool   // no key up to KeySerial may sign

	key       [ed25519.PublicKeySize]byte
	ca        KeyID
	signature [ed25519.SignatureSize]byte
}

// ParseProvider reads the bytes that [Provider.Marshal] wrote. It does not verify the
// signature: [Trust.Add] does that.
func ParseProvider(b []byte) (Provider, error) {
	var (
		p    Provider
		name cryptobyte.String
		s    = cryptobyte.String(b)
	)
	if err := readFormat(&s, "provider record"); err != nil {
		return Provider{}, err
	}
	ok := s.ReadUint8LengthPrefixed(&name) && s.ReadUint32(&p.KeySerial) && readBool(&s, &p.Revoked) &&
		s.CopyBytes(p.key[:]) && s.CopyBytes(p.ca[:]) && s.CopyBytes(p.signature[:]) && s.Empty()
	p.Name = string(name)
	if !ok || p.KeySerial == 0 || CheckProviderName(p.Name) != nil {
		return Provider{}, fmt.Errorf("%w provider record", ErrMalformed)
	}
	return p, nil
}

// Marshal returns the record's canonical binary encoding.
func (p Provider) Marshal() []byte { return append(p.appendBody(nil), p.signature[:]...) }

// Key returns the id of the provider's key, as its certificates carry it.
func (p Provider) Key() KeyID { return newKeyID(p.key[:]) }

// Outranks reports whether p replaces other, which is a record of the same provider. The
// higher serial wins. With equal serials, a revoked record wins. Otherwise the records'
// bytes are compared, so that all devices choose the same one.
func (p Provider) Outranks(other Provider) bool {
	return bytes.Compare(p.Marshal(), other.Marshal()) > 0
}

// appendBody appends the signed part of the record. The serial and then the revoked flag
// come directly after the name. Outranks depends on that order.
func (p Provider) appendBody(b []byte) []byte {
	b = append(b, format, byte(len(p.Name)))
	b = append(b, p.Name...)
	b = binary.BigEndian.AppendUint32(b, p.KeySerial)
	b = appendBool(b, p.Revoked)
	b = append(b, p.key[:]...)
	return append(b, p.ca[:]...)
}

func readFormat(s *cryptobyte.String, what string) error {
	var got uint8
	if !s.ReadUint8(&got) || got == 0 {
		return fmt.Errorf("%w %s", ErrMalformed, what)
	}
	if got != format {
		return fmt.Errorf("%s of format %d: %w", what, got, ErrFormat)
	}
	return nil
}

func readBool(s *cryptobyte.String, out *bool) bool {
	var v uint8
	ok := s.ReadUint8(&v) && v <= 1
	*out = v == 1
	return ok
}

func appendBool(b []byte, v bool) []byte {
	if v {
		return append(b, 1)
	}
	return append(b, 0)
}
