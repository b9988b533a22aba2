package certs

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"testing"

	"broadside/internal/test/must"
)

func seededRandom(seed byte) io.Reader { return rand.NewChaCha8([32]byte{seed}) }

func wantErr(t *testing.T, what string, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Errorf("%s: got error %v, want %v", what, got, want)
	}
}

// newProvider returns a CA, the first key of provider "maps", and a Trust that
// knows both.
func newProvider() (*CA, *Signer, *Trust) {
	ca := must.Get(NewCA(seededRandom(1)))
	signer := must.Get(ca.Issue(seededRandom(2), "maps", 1))
	trust := NewTrust(ca.Authority())
	must.Get(trust.Add(signer.Provider()))
	return ca, signer, trust
}

func signFiles(s *Signer, count int) []*Signed {
	files := make([]Certificate, count)
	for i := range files {
		files[i] = Certificate{Name: fmt.Sprintf("uk/%d.gpx", i), Version: 1, Size: uint64(i)}
	}
	return must.Get(s.Sign(files))
}

type memoryFile []byte

func (m memoryFile) WriteAt(p []byte, off int64) (int, error) { return copy(m[off:], p), nil }

// packBlob returns a blob of random data and its packed form.
func packBlob(size int) (Blob, []byte) {
	layout := NewLayout(uint64(size))
	packed := make([]byte, layout.Offset(layout.Blocks()))
	data := packed[len(packed)-size:]
	must.Get(io.ReadFull(seededRandom(3), data))
	sum := sha256.Sum256(data)
	blob := Blob{Size: uint64(size), Salt: Hash(sum[:])}
	blob.Root = must.Get(BuildTree(memoryFile(packed), bytes.NewReader(data), blob.Size, blob.Salt))
	return blob, packed
}

// eachAlteration calls visit with b changed in one byte, for every byte.
func eachAlteration(b []byte, visit func(at int, altered []byte)) {
	for at := range b {
		bit := byte(1) << (at % 8)
		b[at] ^= bit
		visit(at, b)
		b[at] ^= bit
	}
}
