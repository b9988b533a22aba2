// Package priority holds the one rule for which file goes first. Transfers, imports and
// the store all use it. It does no I/O and keeps no state.
package priority

import "cmp"

// A Rank is a file's place in a queue.
type Rank struct {
	// Priority is the number that the provider signed. A higher one is more urgent.
	Priority uint8
	// Remaining is how much of the file is still to do, in any unit that is the
	// same for the whole queue.
	Remaining uint64
}

// Compare is negative if r goes before other, and positive if it goes after. The higher
// priority goes first. Among equal priorities, the file that will finish sooner goes
// first, because a contact may end at any moment and only complete files are useful.
func (r Rank) Compare(other Rank) int {
	if r.Priority != other.Priority {
		return cmp.Compare(other.Priority, r.Priority)
	}
	return cmp.Compare(r.Remaining, other.Remaining)
}
