// Package bitrun finds the runs of consecutive set bits in a bit vector. It knows nothing of
// what the bits mean.
package bitrun

import (
	"iter"

	"github.com/bits-and-blooms/bitset"
)

// From yields each run of set bits at or after the index start. first is the index of the
// run's first bit, and end is the index after its last.
func From(bits *bitset.BitSet, start uint) iter.Seq2[uint32, uint32] {
	return func(yield func(first, end uint32) bool) {
		for first, ok := bits.NextSet(start); ok; {
			end, inside := bits.NextClear(first)
			if !inside {
				end = bits.Len()
			}
			if !yield(uint32(first), uint32(end)) {
				return
			}
			first, ok = bits.NextSet(end)
		}
	}
}
