package patch

import (
	"encoding/binary"
	"iter"
	"math/bits"
)

const (
	keySize    = 16      // bytes by which a place in the base is looked up
	maxSamples = 1 << 22 // of 12 bytes each
	maxChain   = 32      // samples looked at for one key
)

// An index finds places in the base by their first bytes. It knows every
// stride-th place, so it finds the runs of stride+keySize bytes or more.
type index struct {
	stride  int64    // a power of two
	heads   []uint32 // by hash: 1 + the first sample, or 0
	samples []sample
}

type sample struct {
	check uint32 // more of the hash, which spares reading the base
	next  uint32 // as in heads
}

func newIndex(base *view) *index {
	x := &index{stride: 1}
	for base.size/x.stride > maxSamples {
		x.stride *= 2
	}
	if base.size >= keySize {
		x.samples = make([]sample, (base.size-keySize)/x.stride+1)
	}
	x.heads = make([]uint32, min(maxSamples, 1<<bits.Len(uint(len(x.samples)))))
	for i := 0; i < len(x.samples) && base.err == nil; i++ {
		x.samples[i].next, x.samples[i].check = x.hash(base.from(int64(i) * x.stride))
	}
	// Chains start at the earliest place, which gives the longest run in content that repeats.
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

// places yields offsets at which the base very likely starts as key does.
func (x *index) places(key []byte) iter.Seq[int64] {
	head, check := x.hash(key)
	return func(yield func(int64) bool) {
		for i, n := x.heads[head], 0; i != 0 && n < maxChain; i, n = x.samples[i-1].next, n+1 {
			if x.samples[i-1].check == check && !yield(int64(i-1)*x.stride) {
				return
			}
		}
	}
}
