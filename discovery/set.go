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

// A State identifies everything that a device has of one file. Two devices have something
// to exchange only if their states differ. If the newest known version of the file is
// complete, the state is its certs.InstanceID. The other cases are in
// docs/internals/protocol.md.
type State [20]byte

// A Summary is the number of files in a Finder, and the content hash, which is a hash
// of their ids and states.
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
	// buckets is indexed by the first byte of the id. Ids are hashes, so the files spread
	// evenly, and an insertion has to move only a few items.
	buckets  [256][]item
	summary  Summary
	partials map[certs.FileID]Record // the records of partly received versions
}

// Put adds or replaces a file that the device holds or wants. Discovery finds only the
// files that both devices have put.
func (f *Finder) Put(r Record, state State) {
	bucket := &f.buckets[r.File[0]]
	next := item{r, state}
	i, found := search(*bucket, r.File)
	switch {
	case !found:
		*bucket = slices.Insert(*bucket, i, next)
		f.summary.Count++
	case (*bucket)[i] == next:
		return
	default:
		f.toggleHash(&(*bucket)[i])
		(*bucket)[i] = next
	}
	f.toggleHash(&next)
}

// PutPartial records that the device has part of a newer version of a file that was
// already Put. A zero Stamp removes that record. The State given to Put must reflect the
// partial version too.
func (f *Finder) PutPartial(r Record) {
	r.Partial = true
	if r.Stamp == (certs.Stamp{}) {
		delete(f.partials, r.File)
		return
	}
	if f.partials == nil {
		f.partials = map[certs.FileID]Record{}
	}
	f.partials[r.File] = r
}

// Delete removes a file, if it is there.
func (f *Finder) Delete(id certs.FileID) {
	bucket := &f.buckets[id[0]]
	if i, found := search(*bucket, id); found {
		delete(f.partials, id)
		f.toggleHash(&(*bucket)[i])
		f.summary.Count--
		*bucket = slices.Delete(*bucket, i, i+1)
	}
}

// Summary returns the file count and content hash that beacons carry.
func (f *Finder) Summary() Summary { return f.summary }

// toggleHash adds an item to the content hash, or removes it if it is already in. Because
// the hash is an XOR, a change costs one SHA-256 however many files there are.
func (f *Finder) toggleHash(it *item) {
	var both [len(it.File) + len(it.state)]byte
	copy(both[copy(both[:], it.File[:]):], it.state[:])
	sum := sha256.Sum256(both[:])
	subtle.XORBytes(f.summary.Hash[:], f.summary.Hash[:], sum[:])
}

func (f *Finder) get(id certs.FileID) (Record, bool) {
	bucket := f.buckets[id[0]]
	if i, found := search(bucket, id); found {
		return bucket[i].Record, true
	}
	return Record{}, false
}

func search(bucket []item, id certs.FileID) (int, bool) {
	return slices.BinarySearchFunc(bucket, id, func(it item, id certs.FileID) int { return bytes.Compare(it.File[:], id[:]) })
}

// An idRange selects a group of files: those whose id prefix (the first four bytes) lies
// between first and last, inclusive. The range wraps around if last is less than first.
type idRange struct{ first, last uint32 }

func prefix(id certs.FileID) uint32 { return binary.BigEndian.Uint32(id[:]) }

// items yields the files in a range, in order from its start.
func (f *Finder) items(ids idRange) iter.Seq[*item] {
	return func(yield func(*item) bool) {
		firstBucket := int(ids.first >> 24)
		var start certs.FileID
		binary.BigEndian.PutUint32(start[:], ids.first)
		split, _ := search(f.buckets[firstBucket], start)
		for step := range len(f.buckets) + 1 {
			bucket := f.buckets[(firstBucket+step)%len(f.buckets)]
			switch step {
			case 0:
				bucket = bucket[split:]
			case len(f.buckets):
				bucket = bucket[:split]
			}
			for i := range bucket {
				if prefix(bucket[i].File)-ids.first > ids.last-ids.first || !yield(&bucket[i]) {
					return
				}
			}
		}
	}
}

// cut returns the first part of ids that has size files, and the number of files in that
// part. The number is higher only if several ids have the same prefix, and lower only if
// the part is the whole of ids.
func (f *Finder) cut(ids idRange, size int) (head idRange, count int) {
	var last uint32
	for it := range f.items(ids) {
		if count >= size && prefix(it.File) != last {
			return idRange{ids.first, prefix(it.File) - 1}, count
		}
		count, last = count+1, prefix(it.File)
	}
	return ids, count
}
