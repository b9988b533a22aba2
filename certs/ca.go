package certs

import (
	"crypto"
	"crypto/ed25519"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
)

const (
	authorityName   = "broadside-ca"
	authorityPrefix = authorityName + "1:"
	checksumSize    = 4
	pemCA           = "BROADSIDE CA KEY"
)

// An Authority is the public key of a CA. It is the only thing that a device is configured
// to trust.
type Authority [ed25519.PublicKeySize]byte

// ParseAuthority reads the line that [Authority.String] wrote.
func ParseAuthority(line string) (Authority, error) {
	text, ok := strings.CutPrefix(strings.TrimSpace(line), authorityPrefix)
	if name, _, _ := strings.Cut(text, ":"); !ok && isLaterFormat(name, authorityName) {
		return Authority{}, fmt.Errorf("the CA key was %w", ErrFormat)
	} else if !ok {
		return Authority{}, fmt.Errorf("not a CA key: expected the line in ca.pub, which starts with %q", authorityPrefix)
	}
	raw, err := base64.RawURLEncoding.DecodeString(text)
	if err == nil && len(raw) == len(Authority{})+checksumSize {
		if a := Authority(raw); a.String() == authorityPrefix+text {
			return a, nil
		}
	}
	return Authority{}, errors.New("the CA key is cut short or mistyped: copy the whole line from ca.pub again")
}

// String returns the key as one line of text, with a checksum that detects typing errors.
func (a Authority) String() string {
	id := a.id()
	return authorityPrefix + base64.RawURLEncoding.EncodeToString(slices.Concat(a[:], id[:checksumSize]))
}

func (a Authority) id() KeyID { return newKeyID(a[:]) }

// A CA holds the private key that signs provider records. It stays offline.
type CA struct {
	key ed25519.PrivateKey
}

// NewCA makes a CA from random, which should be crypto/rand.Reader.
func NewCA(random io.Reader) (*CA, error) {
	key, err := newKey(random)
	if err != nil {
		return nil, err
	}
	return &CA{key: key}, nil
}

// ParseCA reads the text that [CA.Marshal] wrote.
func ParseCA(text []byte) (*CA, error) {
	key, rest, err := parseKey(text, pemCA)
	if err != nil {
		return nil, err
	}
	if len(rest) > 0 {
		return nil, fmt.Errorf("%w CA key: too long", ErrMalformed)
	}
	return &CA{key: key}, nil
}

// Marshal returns the private key as PEM text.
func (ca *CA) Marshal() []byte {
	return pem.EncodeToMemory(&pem.Block{Type: pemCA, Bytes: ca.key.Seed()})
}

// Authority returns the CA's public key.
func (ca *CA) Authority() Authority { return Authority(publicKey(ca.key)) }

// X509Signer returns the key for use with crypto/x509. That is safe, because an X.509
// certificate cannot be mistaken for a provider record: the signed bytes of a record start
// with a context string.
func (ca *CA) X509Signer() crypto.Signer { return ca.key }

// Issue makes a key for a provider. Serials start at 1, and a higher one
// replaces the provider's earlier keys.
func (ca *CA) Issue(random io.Reader, provider string, serial uint32) (*Signer, error) {
	if err := CheckProviderName(provider); err != nil {
		return nil, err
	}
	if serial == 0 {
		return nil, errors.New("key serials start at 1")
	}
	key, err := newKey(random)
	if err != nil {
		return nil, err
	}
	record := Provider{Name: provider, KeySerial: serial, key: [ed25519.PublicKeySize]byte(publicKey(key))}
	return &Signer{key: key, record: ca.sign(record)}, nil
}

// Revoke returns a record that lets no key sign for the provider. It outranks that
// provider's records with serials up to p.KeySerial. Only p.Name and p.KeySerial need to
// be set.
func (ca *CA) Revoke(p Provider) Provider {
	p.Revoked = true
	return ca.sign(p)
}

func (ca *CA) sign(p Provider) Provider {
	p.ca = ca.Authority().id()
	copy(p.signature[:], ed25519.Sign(ca.key, p.appendBody([]byte(contextProvider))))
	return p
}

func newKey(random io.Reader) (ed25519.PrivateKey, error) {
	seed := make([]byte, ed25519.SeedSize)
	if _, err := io.ReadFull(random, seed); err != nil {
		return nil, fmt.Errorf("make a key: %w", err)
	}
	return ed25519.NewKeyFromSeed(seed), nil
}

func publicKey(key ed25519.PrivateKey) ed25519.PublicKey {
	return ed25519.PublicKey(key[ed25519.SeedSize:])
}

// isLaterFormat reports whether label is name followed by a format number that is higher
// than this release's.
func isLaterFormat(label, name string) bool {
	digits, ok := strings.CutPrefix(label, name)
	number, err := strconv.ParseUint(digits, 10, 32)
	return ok && err == nil && number > format
}

// parseKey reads a PEM block of the given type that starts with a key's seed, and returns
// the key and the bytes after the seed. In a later format, the type ends with a space and
// the format's number.
func parseKey(text []byte, kind string) (key ed25519.PrivateKey, rest []byte, err error) {
	block, _ := pem.Decode(text)
	switch {
	case block == nil:
		return nil, nil, fmt.Errorf("%w key file: it has no whole %q block", ErrMalformed, kind)
	case isLaterFormat(block.Type, kind+" "):
		return nil, nil, fmt.Errorf("the key file was %w", ErrFormat)
	case block.Type != kind:
		return nil, nil, fmt.Errorf("wrong kind of key: this is a %q, and a %q is needed", block.Type, kind)
	case len(block.Bytes) < ed25519.SeedSize:
		return nil, nil, fmt.Errorf("%w key file: the key is cut short", ErrMalformed)
	}
	return ed25519.NewKeyFromSeed(block.Bytes[:ed25519.SeedSize]), block.Bytes[ed25519.SeedSize:], nil
}
