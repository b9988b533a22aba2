package discovery

import (
	"encoding/binary"

	"github.com/bits-and-blooms/bloom/v3"
)

// These parameters come from the source paper. They give a false-positive rate of 1.54e-4.
const (
	groupSize  = 500
	filterBits = 9144
	hashCount  = 12
)

// minFilterSize is in bytes. Smaller filters have many more false positives than the
// theory predicts.
const minFilterSize = 64

// A filter is a Bloom filter of salted file ids or states. Each transmission has a new
// salt, so a false positive is unlikely to happen again.
type filter struct {
	bloom *bloom.BloomFilter
	key   [2 + 20]byte
}

// filterSize returns the bytes that a filter of count items should have.
func filterSize(count int) int {
	return max(minFilterSize, (count*filterBits/groupSize+7)/8)
}

func newFilter(salt uint16, size int) *filter { return parseFilter(salt, make([]byte, size)) }

// parseFilter reads a filter whose bit i is bit i%8 of byte i/8. It does not use the Bloom
// library's decoders. They allocate as much as their input claims to need, so radio input
// must never reach them.
func parseFilter(salt uint16, b []byte) *filter {
	words := make([]uint64, (len(b)+7)/8)
	for i, v := range b {
		words[i/8] |= uint64(v) << (i % 8 * 8)
	}
	f := &filter{bloom: bloom.FromWithM(words, uint(len(b))*8, hashCount)}
	binary.BigEndian.PutUint16(f.key[:], salt)
	return f
}

func (f *filter) appendTo(b []byte) []byte {
	words := f.bloom.BitSet().Words()
	for i := range f.bloom.Cap() / 8 {
		b = append(b, byte(words[i/8]>>(i%8*8)))
	}
	return b
}

func (f *filter) add(value [20]byte) {
	copy(f.key[2:], value[:])
	f.bloom.Add(f.key[:])
}

func (f *filter) has(value [20]byte) bool {
	copy(f.key[2:], value[:])
	return f.bloom.Test(f.key[:])
}
