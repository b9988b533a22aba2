package filestore

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"slices"

	"go.etcd.io/bbolt"

	"broadside/internal/base/osfile"
)

// bbolt checks none of its data pages. So each value ends with a checksum, which shows
// an entry that is altered, and each bucket's sequence number is the sum of those, which
// shows one that is missing or out of date.

// bbolt reads through a mapping, whose pages count as the process's memory for
// good once touched, and the kernel maps many around each. They are dropped
// this often.
const (
	getsPerDrop    = 8
	entriesPerDrop = 512
	changesPerDrop = 16
)

// pageFill is how full bbolt leaves a page that it splits. New slots come only at the
// end, so room is needed just for values that grow.
const pageFill = 0.9

// dropPages must be given an open transaction, which keeps the mapping in place.
func dropPages(tx *bbolt.Tx) { osfile.DropPages(tx.DB().Info().Data, tx.Size()) }

func createBuckets(tx *bbolt.Tx) error {
	for _, name := range slices.Concat(journaled, []bucket{bucketMeta, bucketPartials}) {
		if _, err := tx.CreateBucket([]byte{byte(name)}); err != nil {
			return err
		}
	}
	return nil
}

func (name bucket) in(tx *bbolt.Tx) (*bbolt.Bucket, error) {
	if b := tx.Bucket([]byte{byte(name)}); b != nil {
		return b, nil
	}
	return nil, fmt.Errorf("%w: bucket %q is missing", errDamaged, name)
}

func (db *database) apply(changes ...change) error {
	// In key order: bbolt splits pages only at the end of a transaction, and
	// inserts into the middle of a swollen one take quadratic time.
	changes = slices.Clone(changes)
	slices.SortStableFunc(changes, func(a, b change) int { return bytes.Compare(a.key, b.key) })
	return db.update(func(tx *bbolt.Tx) error {
		for i, c := range changes {
			if i%changesPerDrop == 0 {
				dropPages(tx)
			}
			if err := c.apply(tx); err != nil {
				return err
			}
		}
		return nil
	})
}

func (c change) apply(tx *bbolt.Tx) error {
	b, err := c.bucket.in(tx)
	if err != nil {
		return err
	}
	b.FillPercent = pageFill
	sum := b.Sequence() - storedChecksum(b.Get(c.key))
	if c.value == nil {
		err = b.Delete(c.key)
	} else {
		stored := append(make([]byte, 0, len(c.value)+crc32.Size), c.value...)
		stored = binary.BigEndian.AppendUint32(stored, checksum(c.key, c.value))
		sum, err = sum+storedChecksum(stored), b.Put(c.key, stored)
	}
	if err != nil {
		return err
	}
	return b.SetSequence(sum)
}

func checksum(key, value []byte) uint32 {
	return crc32.Update(crc32.Checksum(key, castagnoli), castagnoli, value)
}

// storedChecksum returns 0 for no entry.
func storedChecksum(stored []byte) uint64 {
	if len(stored) < crc32.Size {
		return 0
	}
	return uint64(binary.BigEndian.Uint32(stored[len(stored)-crc32.Size:]))
}

func unwrap(key, stored []byte) ([]byte, error) {
	n := len(stored) - crc32.Size
	if n < 0 || uint64(checksum(key, stored[:n])) != storedChecksum(stored) {
		return nil, fmt.Errorf("%w: an entry fails its checksum", errDamaged)
	}
	return stored[:n], nil
}

// lookUp returns nil for none. The bytes last only as long as tx.
func lookUp(tx *bbolt.Tx, name bucket, key []byte) ([]byte, error) {
	b, err := name.in(tx)
	if err != nil {
		return nil, err
	}
	if stored := b.Get(key); stored != nil {
		return unwrap(key, stored)
	}
	return nil, nil
}

// lookUpProof returns the proof of a file that the index has. Open does not read that
// bucket, so a gap in it shows only here. One that the sum agrees with comes from a
// damaged journal, and another rebuild would not fill it.
func lookUpProof(tx *bbolt.Tx, key []byte) ([]byte, error) {
	proof, err := lookUp(tx, bucketProofs, key)
	if proof == nil && err == nil {
		return []byte{}, scan(tx, bucketProofs, func(_, _ []byte) error { return nil })
	}
	return proof, err
}

// scan visits a bucket's entries, whose bytes last only as long as tx.
func scan(tx *bbolt.Tx, name bucket, visit func(key, value []byte) error) error {
	b, err := name.in(tx)
	if err != nil {
		return err
	}
	defer dropPages(tx)
	count, sum := 0, uint64(0)
	err = b.ForEach(func(key, stored []byte) error {
		count++
		if count%entriesPerDrop == 0 {
			dropPages(tx)
		}
		value, err := unwrap(key, stored)
		if err != nil {
			return err
		}
		sum += storedChecksum(stored)
		return visit(key, value)
	})
	if err == nil && sum != b.Sequence() {
		return fmt.Errorf("%w: bucket %q has lost entries", errDamaged, name)
	}
	return err
}
