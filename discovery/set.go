package discovery

import (
	"bytes"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/binary"
	"iter"
	"slices"

	"broadside/certs"
)

// A State stands for all that a device has of one file. Two devices have
// something to give each other only if their states differ.
type State [20]byte

// A Summary stands for a whole Set.
type Summary struct {
	Count uint32
	Hash  [16]byte
}

type item struct {
	Record
	state State
}

// A Set is the files that a device holds or wants, ordered by id. The zero Set
// is empty.
type Set struct {
	// Ids are hashes, so their first byte spreads them evenly, and an insertion
	// moves few.
	shelves [256][]item
	summary Summary
	parts   map[certs.FileID]Record
}

// Put adds or replaces a file, and reports whether that changed the set.
func (s *Set) Put(r Record, state State) bool {
	shelf, next := &s.shelves[r.File[0]], item{r, state}
	i, found := search(*shelf, r.File)
	switch {
	case !found:
		*shelf = slices.Insert(*shelf, i, next)
		s.summary.Count++
	case (*shelf)[i] == next:
		return false
	default:
		s.toggle(&(*shelf)[i])
		(*shelf)[i] = next
	}
	s.toggle(&next)
	return true
}

// PutPartial says which newer version of a file in the set the device has a part
// of, or with a zero Stamp that it has none. The file's State must show as much.
func (s *Set) PutPartial(r Record) {
	if r.Partial = true; r.Stamp == (certs.Stamp{}) {
		delete(s.parts, r.File)
		return
	}
	if s.parts == nil {
		s.parts = map[certs.FileID]Record{}
	}
	s.parts[r.File] = r
}

// Delete removes a file, and reports whether it was there.
func (s *Set) Delete(id certs.FileID) bool {
	shelf := &s.shelves[id[0]]
	i, found := search(*shelf, id)
	if found {
		delete(s.parts, id)
		s.toggle(&(*shelf)[i])
		s.summary.Count--
		*shelf = slices.Delete(*shelf, i, i+1)
	}
	return found
}

// Summary returns the file count and content hash that beacons carry.
func (s *Set) Summary() Summary { return s.summary }

// toggle adds an item to the content hash, or takes it out again. With XOR a
// change costs one hash however many files there are.
func (s *Set) toggle(it *item) {
	var both [len(it.File) + len(it.state)]byte
	copy(both[copy(both[:], it.File[:]):], it.state[:])
	sum := sha256.Sum256(both[:])
	subtle.XORBytes(s.summary.Hash[:], s.summary.Hash[:], sum[:])
}

func (s *Set) get(id certs.FileID) (Record, bool) {
	shelf := s.shelves[id[0]]
	if i, found := search(shelf, id); found {
		return shelf[i].Record, true
	}
	return Record{}, false
}

func search(shelf []item, id certs.FileID) (int, bool) {
	return slices.BinarySearchFunc(shelf, id, func(it item, id certs.FileID) int { return bytes.Compare(it.File[:], id[:]) })
}

// A group is the files whose ids start with four bytes from first to last. It
// wraps round if last is the lower.
type group struct{ first, last uint32 }

func prefix(id certs.FileID) uint32 { return binary.BigEndian.Uint32(id[:]) }

// items yields a group's files in order from its start.
func (s *Set) items(g group) iter.Seq[*item] {
	return func(yield func(*item) bool) {
		home := int(g.first >> 24)
		var start certs.FileID
		binary.BigEndian.PutUint32(start[:], g.first)
		split, _ := search(s.shelves[home], start)
		for turn := range len(s.shelves) + 1 {
			shelf := s.shelves[(home+turn)%len(s.shelves)]
			switch turn {
			case 0:
				shelf = shelf[split:]
			case len(s.shelves):
				shelf = shelf[:split]
			}
			for i := range shelf {
				if prefix(shelf[i].File)-g.first > g.last-g.first || !yield(&shelf[i]) {
					return
				}
			}
		}
	}
}

// cut splits off the start of g that has size files, and says how many it has:
// more only if ids share a prefix, and fewer only if nothing is left over.
func (s *Set) cut(g group, size int) (head group, count int) {
	var last uint32
	for it := range s.items(g) {
		if count >= size && prefix(it.File) != last {
			return group{g.first, prefix(it.File) - 1}, count
		}
		count, last = count+1, prefix(it.File)
	}
	return g, count
}
