package patch

import (
	"encoding/binary"
	"iter"
	"math/bits"
)

const (
	keySize    = 16      // the number of bytes by which an offset in the base is looked up
	maxSamples = 1 << 22 // each sample takes 12 bytes of memory
	maxChain   = 32      // the most samples that are compared for one key
)

// An index is a hash table that finds offsets in the base by the keySize bytes that start
// there. It holds one sample for every stride bytes, so it can find any match of at least
// stride+keySize bytes.
type index struct {
	stride  int64    // a power of two
	heads   []uint32 // for each hash, 1 + the number of the first sample in its chain, or 0
	samples []sample
}

type sample struct {
	check uint32 // more bits of the hash, to reject most false matches without reading the base
	next  uint32 // 1 + the number of the next sample in the chain, or 0
}

func newIndex(base *cachedFile) *index {
	x := &index{stride: 1}
	for base.size/x.stride > maxSamples {
		x.stride *= 2
	}
	if base.size >= keySize {
		x.samples = make([]sample, (base.size-keySize)/x.stride+1)
	}
	x.heads = make([]uint32, min(maxSamples, 1<<bits.Len(uint(len(x.samples)))))
	// Until the chains are linked below, next holds the sample's position in heads.
	for i := 0; i < len(x.samples) && base.err == nil; i++ {
		x.samples[i].next, x.samples[i].check = x.hash(base.from(int64(i) * x.stride))
	}
	// Each chain starts with the earliest offset, which gives the longest match in content
	// that repeats.
	for i := len(x.samples) - 1; i >= 0; i-- {
		s := &x.samples[i]
		head := &x.heads[s.next]
		s.next, *head = *head, uint32(i+1)
	}
	return x
}

func (x *index) hash(key []byte) (head, check uint32) {
	const odd = 0x9e3779b97f4a7c15
	h := binary.LittleEndian.Uint64(key) * odd
	h = (h ^ h>>32 ^ binary.LittleEndian.Uint64(key[8:])) * odd
	h = (h ^ h>>32) * odd
	return uint32(h>>40) & uint32(len(x.heads)-1), uint32(h >> 8)
}

// candidates yields the offsets at which the base very likely has the same first keySize
// bytes as key.
func (x *index) candidates(key []byte) iter.Seq[int64] {
	head, check := x.hash(key)
	return func(yield func(int64) bool) {
		for i, n := x.heads[head], 0; i != 0 && n < maxChain; i, n = x.samples[i-1].next, n+1 {
			if x.samples[i-1].check == check && !yield(int64(i-1)*x.stride) {
				return
			}
		}
	}
}
