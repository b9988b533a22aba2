// Package bitrun finds the runs of set bits in a vector.
package bitrun

import (
	"iter"

	"github.com/bits-and-blooms/bitset"
)

// From yields the first bit and the end of each run, from bit start on.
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
