package protocol

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"

	"golang.org/x/crypto/cryptobyte"

	"broadside/certs"
)

const (
	// MaxRecordings is the most recordings that a list may have.
	MaxRecordings = 100_000
	// MaxSize is the size of the largest recording, in bytes.
	MaxSize = 64 << 30
	maxList = 64 << 20
)

// A Recording describes one file. It never changes: different content under the same name is
// another Recording.
type Recording struct {
	Producer string
	Name     string // a relative path, as certs.CheckName allows
	Size     uint64
	SHA256   [sha256.Size]byte
}

// An ID identifies a Recording.
type ID [16]byte

func (id ID) String() string { return hex.EncodeToString(id[:]) }

// ID returns the first bytes of the SHA-256 of all the recording's fields.
func (r Recording) ID() ID {
	sum := sha256.Sum256(r.append(nil))
	return ID(sum[:])
}

func (r Recording) append(b []byte) []byte {
	b = append(append(b, byte(len(r.Producer))), r.Producer...)
	b = append(binary.BigEndian.AppendUint16(b, uint16(len(r.Name))), r.Name...)
	return append(binary.BigEndian.AppendUint64(b, r.Size), r.SHA256[:]...)
}

func parseRecordings(b cryptobyte.String) (all []Recording, ok bool) {
	for !b.Empty() {
		var r Recording
		var producer, name cryptobyte.String
		complete := b.ReadUint8LengthPrefixed(&producer) && b.ReadUint16LengthPrefixed(&name) && b.ReadUint64(&r.Size) && b.CopyBytes(r.SHA256[:])
		if !complete {
			return nil, false
		}
		r.Producer, r.Name = string(producer), string(name)
		if certs.CheckProviderName(r.Producer) != nil || certs.CheckName(r.Name) != nil || r.Size > MaxSize || len(all) == MaxRecordings {
			return nil, false
		}
		all = append(all, r)
	}
	return all, true
}
