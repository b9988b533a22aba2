package certs

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/binary"
	"fmt"

	"golang.org/x/crypto/cryptobyte"
)

// MaxSignedSize is the largest size of a certificate with its proof, chosen so that it
// fits in the smallest frame.
const MaxSignedSize = 1480

// Signed is a certificate with the proof that its provider signed it.
//
// A small device can verify only a few dozen signatures a second, so one signature covers
// a whole batch of certificates. The batch forms a binary Merkle tree. The proof is the
// path from the certificate to the root of that tree, and the signature of the root.
type Signed struct {
	Certificate
	Proof []byte
}

// ParseSigned reads the bytes that Signed.Marshal wrote. It does not verify the proof:
// [Trust.Check] does that.
func ParseSigned(b []byte) (*Signed, error) {
	if len(b) > MaxSignedSize {
		return nil, fmt.Errorf("%w certificate: over %d bytes", ErrMalformed, MaxSignedSize)
	}
	s := cryptobyte.String(b)
	c, err := readCertificate(&s)
	if err != nil {
		return nil, err
	}
	return &Signed{Certificate: c, Proof: bytes.Clone(s)}, nil
}

// Marshal returns the certificate followed by its proof.
func (s *Signed) Marshal() []byte { return append(s.appendTo(nil), s.Proof...) }

// A batch is a set of certificates with one signature, which covers their count and the
// root of their tree.
type batch struct {
	count     uint32
	root      [sha256.Size]byte
	signature [ed25519.SignatureSize]byte
}

func (b *batch) message() []byte {
	return join(nil, contextBatch, binary.BigEndian.AppendUint32(nil, b.count), b.root[:])
}

// batch computes the batch's root from the certificate and its proof. ok is false if the
// proof is malformed. It does not verify the signature.
func (s *Signed) batch() (b batch, ok bool) {
	var index uint32
	proof := cryptobyte.String(s.Proof)
	if !proof.ReadUint32(&index) || !proof.ReadUint32(&b.count) || index >= b.count || b.count > MaxFiles+1 {
		return b, false
	}
	b.root = s.leaf()
	for width := b.count; width > 1; index, width = index/2, (width+1)/2 {
		if index^1 >= width {
			continue // the last hash of a level with an odd width moves up unchanged
		}
		var pair [2][sha256.Size]byte
		pair[index&1] = b.root
		if !proof.CopyBytes(pair[index&1^1][:]) {
			return b, false
		}
		b.root = digest(contextBranch, pair[0][:], pair[1][:])
	}
	ok = proof.CopyBytes(b.signature[:]) && proof.Empty()
	return b, ok
}

// batchLevels returns the tree over leaves, from the leaves to the root.
func batchLevels(leaves [][sha256.Size]byte) [][][sha256.Size]byte {
	levels := [][][sha256.Size]byte{leaves}
	for level := leaves; len(level) > 1; level = levels[len(levels)-1] {
		var above [][sha256.Size]byte
		for i := 0; i+1 < len(level); i += 2 {
			above = append(above, digest(contextBranch, level[i][:], level[i+1][:]))
		}
		if len(level)%2 == 1 {
			above = append(above, level[len(level)-1])
		}
		levels = append(levels, above)
	}
	return levels
}

func (b *batch) proof(levels [][][sha256.Size]byte, index int) []byte {
	proof := binary.BigEndian.AppendUint32(nil, uint32(index))
	proof = binary.BigEndian.AppendUint32(proof, b.count)
	for _, level := range levels {
		if index^1 < len(level) {
			proof = append(proof, level[index^1][:]...)
		}
		index /= 2
	}
	return append(proof, b.signature[:]...)
}
