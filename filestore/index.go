package filestore

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.etcd.io/bbolt"

	"broadside/internal/osfile"
)

const indexFile = "index.db"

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

// An index is the bbolt database and the journal behind it. Each value carries
// a checksum, because bbolt has none for its data pages.
type index struct {
	disk    *disk
	rebuilt atomic.Pointer[error]
	// unfit is why nothing may be committed before a mend.
	unfit atomic.Pointer[error]
	gets  atomic.Uint32

	mu sync.RWMutex // written only to replace db
	db *bbolt.DB
	// replaces is what is wrong with the index on disk, if db only stands in for it.
	replaces error
	pos      position // changed only by the one commit in progress, or under mu
}

// openDB takes os.O_RDWR or os.O_RDONLY.
func (d *disk) openDB(name string, flag int) (*bbolt.DB, error) {
	return openDB(name, flag, d.openFile)
}

func openDB(name string, flag int, open func(string, int, fs.FileMode) (*os.File, error)) (db *bbolt.DB, err error) {
	err = guard(func() (err error) {
		db, err = bbolt.Open(name, fileMode, &bbolt.Options{
			Timeout:      time.Second,
			OpenFile:     open,
			ReadOnly:     flag == os.O_RDONLY,
			FreelistType: bbolt.FreelistMapType,
			NoStatistics: true,
		})
		return err
	})
	return db, err
}

// guard turns the panics and faults by which bbolt meets a damaged page into
// errDamaged.
func guard(use func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%w: %v", errDamaged, cause)
		}
	}()
	return use()
}

// use runs do, and once more after a rebuild if it finds the index damaged.
func (x *index) use(do func() error) error {
	x.mu.RLock()
	db := x.db
	err := guard(do)
	x.mu.RUnlock()
	if !errors.Is(err, errDamaged) {
		return err
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.db == db {
		if err := x.rebuildOrStandIn(err); err != nil {
			return err
		}
	}
	return guard(do)
}

// get returns a key's value in each bucket, as of one moment, or nil for none.
func (x *index) get(key []byte, buckets ...bucket) ([][]byte, error) {
	values := make([][]byte, len(buckets))
	return values, x.use(func() error {
		return x.db.View(func(tx *bbolt.Tx) error {
			if x.gets.Add(1)%getsPerDrop == 0 {
				defer dropPages(tx)
			}
			for i, name := range buckets {
				value, err := lookUp(tx, name, key)
				if err != nil {
					return err
				}
				values[i] = bytes.Clone(value)
			}
			return nil
		})
	})
}

// commit makes changes durable, all or none.
func (x *index) commit(changes []change) error {
	if x.mend(); len(changes) == 0 {
		return nil
	}
	lasting := slices.DeleteFunc(slices.Clone(changes), func(c change) bool { return !slices.Contains(journaled, c.bucket) })
	return x.use(func() (err error) {
		if err := x.unwritable(); err != nil {
			return err
		}
		pos := x.pos
		if len(lasting) > 0 {
			pos, err = x.journal(lasting)
		}
		if err == nil {
			err = apply(x.db, append(changes, pos.change()))
		}
		if err != nil {
			x.disk.cutJournal(x.pos)
			x.noteFailure(err)
			return err
		}
		x.pos = pos
		if pos.size > 2*pos.base+(1<<20) {
			x.noteFailure(x.rewriteJournal()) // the long one is as good; the next commit tries again
		}
		return nil
	})
}

// journal appends a commit, and returns the position after it.
func (x *index) journal(changes []change) (position, error) {
	// A journal that has been cut or removed would get a hole, which ends a replay.
	if x.disk.journalSize() < x.pos.size {
		if err := x.rewriteJournal(); err != nil {
			return position{}, err
		}
	}
	return x.disk.appendJournal(x.pos, changes)
}

func (x *index) close() error {
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.db == nil {
		return nil
	}
	return guard(x.db.Close)
}

func apply(db *bbolt.DB, changes []change) error {
	// In key order: bbolt splits pages only at the end of a transaction, and
	// inserts into the middle of a swollen one take quadratic time.
	changes = slices.Clone(changes)
	slices.SortStableFunc(changes, func(a, b change) int { return bytes.Compare(a.key, b.key) })
	return db.Update(func(tx *bbolt.Tx) error {
		for i, c := range changes {
			if i%changesPerDrop == 0 {
				dropPages(tx)
			}
			b, err := tx.CreateBucketIfNotExists([]byte{byte(c.bucket)})
			if err != nil {
				return err
			}
			if b.FillPercent = pageFill; c.value == nil {
				err = b.Delete(c.key)
			} else {
				err = b.Put(c.key, binary.BigEndian.AppendUint32(slices.Clip(c.value), checksum(c.key, c.value)))
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}

func checksum(key, value []byte) uint32 {
	return crc32.Update(crc32.Checksum(key, castagnoli), castagnoli, value)
}

func unwrap(key, stored []byte) ([]byte, error) {
	n := len(stored) - crc32.Size
	if n < 0 || checksum(key, stored[:n]) != binary.BigEndian.Uint32(stored[n:]) {
		return nil, fmt.Errorf("%w: an entry fails its checksum", errDamaged)
	}
	return stored[:n], nil
}

func lookUp(tx *bbolt.Tx, name bucket, key []byte) ([]byte, error) {
	if b := tx.Bucket([]byte{byte(name)}); b != nil {
		if stored := b.Get(key); stored != nil {
			return unwrap(key, stored)
		}
	}
	return nil, nil
}

// scan visits a bucket's entries, whose bytes last only as long as tx.
func scan(tx *bbolt.Tx, name bucket, visit func(key, value []byte) error) error {
	b := tx.Bucket([]byte{byte(name)})
	if b == nil {
		return nil
	}
	defer dropPages(tx)
	count := 0
	return b.ForEach(func(key, stored []byte) error {
		if count++; count%entriesPerDrop == 0 {
			dropPages(tx)
		}
		value, err := unwrap(key, stored)
		if err != nil {
			return err
		}
		return visit(key, value)
	})
}

// isSystemError tells a failing disk or a lack of rights, which a rebuild
// would not mend, from a damaged file.
func isSystemError(err error) bool {
	return errors.As(err, new(*fs.PathError)) || errors.As(err, new(*os.SyscallError))
}
