package certs

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"math"

	"golang.org/x/crypto/cryptobyte"
)

const maxEncodings = 8

// A Certificate describes one version of one file.
type Certificate struct {
	Provider  string
	Name      string // empty for the provider's catalogue
	KeySerial uint32 // the serial of the signing key, as in the provider's record
	Key       KeyID  // the id of the signing key
	Version   uint32 // starts at 1
	Withdrawn bool   // the file is to be removed; Size, SHA256 and Root are zero
	Priority  uint8  // a file with a higher priority is transferred first
	Published int64  // Unix seconds; it never decides which version is newer
	Size      uint64 // bytes, at most MaxSize
	SHA256    [sha256.Size]byte
	Root      Hash       // the root of the hash tree over the plain file
	Encodings []Encoding // other blobs from which the same content can be made
}

// FileID returns the file's id, which is the same for all its versions.
func (c *Certificate) FileID() FileID { return NewFileID(c.Provider, c.Name) }

// InstanceID returns the id of this version.
func (c *Certificate) InstanceID() InstanceID {
	leaf := c.leaf()
	return InstanceID(leaf[:len(InstanceID{})])
}

// Stamp returns the value by which this version is ordered among the file's versions.
func (c *Certificate) Stamp() Stamp {
	id := c.InstanceID()
	return Stamp{KeySerial: c.KeySerial, Version: c.Version, Tie: [8]byte(id[:])}
}

// IsCatalogue reports whether the file is the provider's list of names.
func (c *Certificate) IsCatalogue() bool { return c.Name == "" }

// Blob returns the blob of the plain file. The salt is derived from the content, so the
// same content has the same hash tree under any key or name.
func (c *Certificate) Blob() Blob {
	return Blob{Size: c.Size, Salt: Hash(c.SHA256[:]), Root: c.Root}
}

// Marshal returns the certificate's canonical binary encoding.
func (c *Certificate) Marshal() []byte { return c.appendTo(nil) }

// leaf returns the certificate's hash, which is its leaf in the tree of a signed batch.
func (c *Certificate) leaf() [sha256.Size]byte {
	var buf [256]byte
	return sha256.Sum256(c.appendTo(append(buf[:0], contextLeaf...)))
}

func (c *Certificate) appendTo(b []byte) []byte {
	be := binary.BigEndian
	b = append(append(b, format, byte(len(c.Provider))), c.Provider...)
	b = append(be.AppendUint16(b, uint16(len(c.Name))), c.Name...)
	b = append(be.AppendUint32(b, c.KeySerial), c.Key[:]...)
	b = be.AppendUint32(b, c.Version)
	b = append(appendBool(b, c.Withdrawn), c.Priority)
	b = be.AppendUint64(b, uint64(c.Published))
	b = append(be.AppendUint64(b, c.Size), c.SHA256[:]...)
	b = append(append(b, c.Root[:]...), byte(len(c.Encodings)))
	for _, e := range c.Encodings {
		b = append(be.AppendUint64(append(b, e.Kind), e.Size), e.Root[:]...)
		b = append(append(b, byte(len(e.Params))), e.Params...)
	}
	return b
}

// ParseCertificate reads the bytes that Certificate.Marshal wrote.
func ParseCertificate(b []byte) (Certificate, error) {
	s := cryptobyte.String(b)
	c, err := readCertificate(&s)
	if err == nil && !s.Empty() {
		return Certificate{}, fmt.Errorf("%w certificate: too long", ErrMalformed)
	}
	return c, err
}

func readCertificate(s *cryptobyte.String) (Certificate, error) {
	if err := readFormat(s, "certificate"); err != nil {
		return Certificate{}, err
	}
	var (
		c              Certificate
		provider, name cryptobyte.String
		published      uint64
		encodings      uint8
	)
	ok := s.ReadUint8LengthPrefixed(&provider) && s.ReadUint16LengthPrefixed(&name) &&
		s.ReadUint32(&c.KeySerial) && s.CopyBytes(c.Key[:]) && s.ReadUint32(&c.Version) &&
		readBool(s, &c.Withdrawn) && s.ReadUint8(&c.Priority) && s.ReadUint64(&published) &&
		s.ReadUint64(&c.Size) && s.CopyBytes(c.SHA256[:]) && s.CopyBytes(c.Root[:]) && s.ReadUint8(&encodings)
	for ; ok && encodings > 0; encodings-- {
		var e Encoding
		var params cryptobyte.String
		ok = s.ReadUint8(&e.Kind) && s.ReadUint64(&e.Size) && s.CopyBytes(e.Root[:]) && s.ReadUint8LengthPrefixed(&params)
		e.Params = bytes.Clone(params)
		c.Encodings = append(c.Encodings, e)
	}
	if !ok {
		return Certificate{}, fmt.Errorf("%w certificate", ErrMalformed)
	}
	c.Provider = string(provider)
	c.Name = string(name)
	c.Published = int64(published)
	if err := c.check(); err != nil {
		return Certificate{}, fmt.Errorf("%w certificate: %w", ErrMalformed, err)
	}
	return c, nil
}

// check validates the certificate's fields. Both signing and parsing call it.
func (c *Certificate) check() error {
	if err := CheckProviderName(c.Provider); err != nil {
		return err
	}
	if !c.IsCatalogue() {
		if err := CheckName(c.Name); err != nil {
			return err
		}
	}
	switch {
	case c.KeySerial == 0 || c.Version == 0:
		return errors.New("key serials and versions start at 1")
	case c.Size > MaxSize:
		return fmt.Errorf("the file has %d bytes; the limit is %d", c.Size, uint64(MaxSize))
	case c.IsCatalogue() && (c.Withdrawn || c.Size > maxCatalogueSize):
		return fmt.Errorf("a catalogue cannot be withdrawn or exceed %d bytes", maxCatalogueSize)
	case c.Withdrawn && (c.Size != 0 || c.SHA256 != [sha256.Size]byte{} || c.Root != Hash{} || len(c.Encodings) > 0):
		return errors.New("a withdrawal has no content")
	case len(c.Encodings) > maxEncodings:
		return fmt.Errorf("more than %d encodings", maxEncodings)
	}
	for _, e := range c.Encodings {
		if e.Size > MaxSize || len(e.Params) > math.MaxUint8 {
			return errors.New("an encoding is too large")
		}
	}
	return nil
}
