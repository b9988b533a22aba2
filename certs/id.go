package certs

import (
	"bytes"
	"cmp"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/hex"
)

// A FileID identifies a file. It stays the same across versions, keys and CAs.
type FileID [20]byte

// An InstanceID names one version of one file.
type InstanceID [20]byte

// A KeyID names a public key.
type KeyID [8]byte

// NewFileID returns the id of a provider's file. The empty name is the
// provider's catalogue.
func NewFileID(provider, name string) FileID {
	sum := digest(contextFile, []byte(provider), []byte{0}, []byte(name))
	return FileID(sum[:len(FileID{})])
}

// String returns the id in hexadecimal.
func (id FileID) String() string { return hex.EncodeToString(id[:]) }

func newKeyID(key ed25519.PublicKey) KeyID {
	sum := digest(contextKey, key)
	return KeyID(sum[:len(KeyID{})])
}

// A Stamp orders the versions of one file. The zero Stamp is older than any
// version.
type Stamp struct {
	KeySerial uint32
	Version   uint32
	// Tie is the start of the InstanceID, and breaks ties. If two different contents were
	// published with the same version number, it makes all devices choose the same one.
	Tie [8]byte
}

// After reports whether s is newer than other.
func (s Stamp) After(other Stamp) bool {
	return cmp.Or(
		cmp.Compare(s.KeySerial, other.KeySerial),
		cmp.Compare(s.Version, other.Version),
		bytes.Compare(s.Tie[:], other.Tie[:]),
	) > 0
}

func digest(context string, parts ...[]byte) [sha256.Size]byte {
	var buf [256]byte
	return sha256.Sum256(join(buf[:0], context, parts...))
}

func join(dst []byte, context string, parts ...[]byte) []byte {
	dst = append(dst, context...)
	for _, part := range parts {
		dst = append(dst, part...)
	}
	return dst
}
