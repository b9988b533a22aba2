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
// something to give each other only if their states differ. For a file whose newest
// known version is whole it is the certs.InstanceID; docs/internals/protocol.md gives the rest.
type State [20]byte

// A Summary stands for all the files in a Finder, and their states.
type Summary struct {
	Count uint32
	Hash  [16]byte
}

type item struct {
	Record
	state State
}

// A set is the files that a device holds or wants, ordered by id.
type set struct {
	// Ids are hashes, so their first byte spreads them evenly, and an insertion
	// moves few.
	shelves [256][]item
	summary Summary
	parts   map[certs.FileID]Record
}

// Put adds or replaces a file that the device holds or wants. Only files that both
// devices have put are found.
func (f *Finder) Put(r Record, state State) {
	shelf, next := &f.shelves[r.File[0]], item{r, state}
	i, found := search(*shelf, r.File)
	switch {
	case !found:
		*shelf = slices.Insert(*shelf, i, next)
		f.summary.Count++
	case (*shelf)[i] == next:
		return
	default:
		f.toggle(&(*shelf)[i])
		(*shelf)[i] = next
	}
	f.toggle(&next)
}

// PutPartial says which newer version of a file that was Put the device has a part
// of, or with a zero Stamp that it has none. The file's State must show as much.
func (f *Finder) PutPartial(r Record) {
	r.Partial = true
	if r.Stamp == (certs.Stamp{}) {
		delete(f.parts, r.File)
		return
	}
	if f.parts == nil {
		f.parts = map[certs.FileID]Record{}
	}
	f.parts[r.File] = r
}

// Delete removes a file, if it is there.
func (f *Finder) Delete(id certs.FileID) {
	shelf := &f.shelves[id[0]]
	if i, found := search(*shelf, id); found {
		delete(f.parts, id)
		f.toggle(&(*shelf)[i])
		f.summary.Count--
		*shelf = slices.Delete(*shelf, i, i+1)
	}
}

// Summary returns the file count and content hash that beacons carry.
func (f *Finder) Summary() Summary { return f.summary }

// toggle adds an item to the content hash, or takes it out again. With XOR a
// change costs one hash however many files there are.
func (f *Finder) toggle(it *item) {
	var both [len(it.File) + len(it.state)]byte
	copy(both[copy(both[:], it.File[:]):], it.state[:])
	sum := sha256.Sum256(both[:])
	subtle.XORBytes(f.summary.Hash[:], f.summary.Hash[:], sum[:])
}

func (f *Finder) get(id certs.FileID) (Record, bool) {
	shelf := f.shelves[id[0]]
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
func (f *Finder) items(g group) iter.Seq[*item] {
	return func(yield func(*item) bool) {
		home := int(g.first >> 24)
		var start certs.FileID
		binary.BigEndian.PutUint32(start[:], g.first)
		split, _ := search(f.shelves[home], start)
		for turn := range len(f.shelves) + 1 {
			shelf := f.shelves[(home+turn)%len(f.shelves)]
			switch turn {
			case 0:
				shelf = shelf[split:]
			case len(f.shelves):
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
func (f *Finder) cut(g group, size int) (head group, count int) {
	var last uint32
	for it := range f.items(g) {
		if count >= size && prefix(it.File) != last {
			return group{g.first, prefix(it.File) - 1}, count
		}
		count, last = count+1, prefix(it.File)
	}
	return g, count
}
