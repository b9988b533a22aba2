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

// bbolt does not check its data pages, so the store adds two checks. Each value ends with
// a checksum, which detects an altered entry. Each bucket's sequence number is the sum of
// those checksums, which detects an entry that is missing or out of date.

// bbolt reads through a memory mapping. A page that has been touched keeps counting as the
// process's memory, and the kernel also maps many pages around it. So releasePages is
// called after this many lookups, scanned entries or index writes.
const (
	getsPerPageRelease    = 8
	entriesPerPageRelease = 512
	writesPerPageRelease  = 16
)

// pageFill is the fraction of a page that bbolt fills when it splits one. New slots are
// added only at the end, so a page needs free space only for values that grow.
const pageFill = 0.9

// releasePages releases the memory of the index's mapped pages. tx must be open, because
// that keeps the mapping from moving.
func releasePages(tx *bbolt.Tx) { osfile.DropPages(tx.DB().Info().Data, tx.Size()) }

func createBuckets(tx *bbolt.Tx) error {
	for _, name := range slices.Concat(journaled, []bucket{bucketMeta, bucketPartials}) {
		if _, err := tx.CreateBucket([]byte{byte(name)}); err != nil {
			return err
		}
	}
	return nil
}

func (name bucket) open(tx *bbolt.Tx) (*bbolt.Bucket, error) {
	if b := tx.Bucket([]byte{byte(name)}); b != nil {
		return b, nil
	}
	return nil, fmt.Errorf("%w: bucket %q is missing", errDamaged, name)
}

// apply makes the writes in one transaction.
func (db *database) apply(writes ...indexWrite) error {
	// The writes are applied in key order. bbolt splits pages only at the end of a
	// transaction, and inserts into the middle of an oversized page take quadratic time.
	writes = slices.Clone(writes)
	slices.SortStableFunc(writes, func(a, b indexWrite) int { return bytes.Compare(a.key, b.key) })
	return db.update(func(tx *bbolt.Tx) error {
		for i, write := range writes {
			if i%writesPerPageRelease == 0 {
				releasePages(tx)
			}
			if err := write.apply(tx); err != nil {
				return err
			}
		}
		return nil
	})
}

func (write indexWrite) apply(tx *bbolt.Tx) error {
	b, err := write.bucket.open(tx)
	if err != nil {
		return err
	}
	b.FillPercent = pageFill
	sum := b.Sequence() - storedChecksum(b.Get(write.key))
	if write.value == nil {
		err = b.Delete(write.key)
	} else {
		stored := append(make([]byte, 0, len(write.value)+crc32.Size), write.value...)
		stored = binary.BigEndian.AppendUint32(stored, checksum(write.key, write.value))
		sum += storedChecksum(stored)
		err = b.Put(write.key, stored)
	}
	if err != nil {
		return err
	}
	return b.SetSequence(sum)
}

func checksum(key, value []byte) uint32 {
	return crc32.Update(crc32.Checksum(key, castagnoli), castagnoli, value)
}

// storedChecksum returns the checksum at the end of a stored value, or 0 if there is no
// value.
func storedChecksum(stored []byte) uint64 {
	if len(stored) < crc32.Size {
		return 0
	}
	return uint64(binary.BigEndian.Uint32(stored[len(stored)-crc32.Size:]))
}

// stripChecksum verifies a stored value, and returns it without its checksum.
func stripChecksum(key, stored []byte) ([]byte, error) {
	n := len(stored) - crc32.Size
	if n < 0 || uint64(checksum(key, stored[:n])) != storedChecksum(stored) {
		return nil, fmt.Errorf("%w: an entry fails its checksum", errDamaged)
	}
	return stored[:n], nil
}

// lookUp returns the value of a key, or nil if there is none. The bytes are valid only
// until tx ends.
func lookUp(tx *bbolt.Tx, name bucket, key []byte) ([]byte, error) {
	b, err := name.open(tx)
	if err != nil {
		return nil, err
	}
	if stored := b.Get(key); stored != nil {
		return stripChecksum(key, stored)
	}
	return nil, nil
}

// lookUpProof returns the proof of a file that is in the index.
//
// Open does not read the bucket of proofs, so a missing proof is first noticed here. The
// whole bucket is then checked. If its sum of checksums is wrong, the index is damaged. If
// the sum is right, the proof was lost from a damaged journal and another rebuild would
// not bring it back, so an empty proof is returned.
func lookUpProof(tx *bbolt.Tx, key []byte) ([]byte, error) {
	proof, err := lookUp(tx, bucketProofs, key)
	if proof == nil && err == nil {
		return []byte{}, scan(tx, bucketProofs, func(_, _ []byte) error { return nil })
	}
	return proof, err
}

// scan calls visit with each entry of a bucket, and verifies the checksums and their sum.
// The bytes are valid only until tx ends.
func scan(tx *bbolt.Tx, name bucket, visit func(key, value []byte) error) error {
	b, err := name.open(tx)
	if err != nil {
		return err
	}
	defer releasePages(tx)
	count, sum := 0, uint64(0)
	err = b.ForEach(func(key, stored []byte) error {
		count++
		if count%entriesPerPageRelease == 0 {
			releasePages(tx)
		}
		value, err := stripChecksum(key, stored)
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
