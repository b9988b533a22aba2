package certs

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/pem"
	"fmt"
)

const pemSigner = "BROADSIDE PROVIDER KEY"

// A Signer is a provider's private key, with the CA's record of it.
type Signer struct {
	key    ed25519.PrivateKey
	record Provider
}

// ParseSigner reads the text that [Signer.Marshal] wrote.
func ParseSigner(text []byte) (*Signer, error) {
	key, rest, err := parseKey(text, pemSigner)
	if err != nil {
		return nil, err
	}
	record, err := ParseProvider(rest)
	if err != nil {
		return nil, err
	}
	if newKeyID(publicKey(key)) != record.Key() {
		return nil, fmt.Errorf("%w key file: the key does not match its provider record", ErrMalformed)
	}
	return &Signer{key: key, record: record}, nil
}

// Marshal returns the private key and its record as PEM text.
func (s *Signer) Marshal() []byte {
	return pem.EncodeToMemory(&pem.Block{Type: pemSigner, Bytes: append(s.key.Seed(), s.record.Marshal()...)})
}

// Provider returns the CA's record of this key.
func (s *Signer) Provider() Provider { return s.record }

// Trust returns a Trust that accepts only this key. A publisher uses it to tell its own
// certificates from forgeries.
func (s *Signer) Trust() *Trust {
	t := NewTrust()
	t.providers[s.record.Name] = trustedProvider{Provider: s.record, id: s.record.Key()}
	return t
}

// Sign certifies files with one signature, and returns them in the same order.
// It sets the Provider, KeySerial and Key of each.
func (s *Signer) Sign(files []Certificate) ([]*Signed, error) {
	if len(files) == 0 {
		return nil, nil
	}
	if len(files) > MaxFiles+1 {
		return nil, fmt.Errorf("%d files; the limit for one provider is %d", len(files), MaxFiles)
	}
	signed := make([]*Signed, len(files))
	leaves := make([][sha256.Size]byte, len(files))
	key := s.record.Key()
	for i, c := range files {
		c.Provider, c.KeySerial, c.Key = s.record.Name, s.record.KeySerial, key
		if err := c.check(); err != nil {
			return nil, fmt.Errorf("certify %q: %w", c.Name, err)
		}
		signed[i] = &Signed{Certificate: c}
		leaves[i] = c.leaf()
	}
	levels := batchLevels(leaves)
	b := batch{count: uint32(len(files)), root: levels[len(levels)-1][0]}
	copy(b.signature[:], ed25519.Sign(s.key, b.message()))
	for i, c := range signed {
		c.Proof = b.proof(levels, i)
		if size := len(c.Marshal()); size > MaxSignedSize {
			return nil, fmt.Errorf("certify %q: the certificate would have %d bytes; the limit is %d", c.Name, size, MaxSignedSize)
		}
	}
	return signed, nil
}
