package filestore

import (
	"bytes"
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"go.etcd.io/bbolt"
)

const indexFile = "index.db"

// An index is the bbolt database together with the journal from which it can be rebuilt.
type index struct {
	disk    *disk
	rebuilt atomic.Pointer[error] // why the index was last rebuilt, or nil
	// writeErr is why the index cannot be written, or nil. Commits fail until
	// retryIfUnwritable clears it.
	writeErr atomic.Pointer[error]
	gets     atomic.Uint32 // counts the calls of get, for getsPerPageRelease

	mu sync.RWMutex // locked for writing only to replace db
	db *database
	// diskDamage is set while db is a temporary index. It says what is wrong with the
	// index on disk.
	diskDamage error
	pos        journalPosition // changed only by the commit in progress, or with mu locked for writing
}

// withRebuild calls do. If that finds the index damaged, it rebuilds the index and calls
// do once more.
func (x *index) withRebuild(do func() error) error {
	x.mu.RLock()
	db := x.db
	err := do()
	x.mu.RUnlock()
	if !errors.Is(err, errDamaged) {
		return err
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.db == db {
		if err := x.rebuildOrUseTemporary(err); err != nil {
			return err
		}
	}
	return do()
}

// get reads a slot's file entry and proof in one transaction. Both are nil if the slot is
// empty.
func (x *index) get(n slot) (file, proof []byte, _ error) {
	read := func(tx *bbolt.Tx) (err error) {
		if x.gets.Add(1)%getsPerPageRelease == 0 {
			defer releasePages(tx)
		}
		file, err = lookUp(tx, bucketFiles, n.key())
		if file == nil {
			return err
		}
		proof, err = lookUpProof(tx, n.key())
		file, proof = bytes.Clone(file), bytes.Clone(proof)
		return err
	}
	if err := x.view(read); err != nil {
		return nil, nil, err
	}
	return file, proof, nil
}

// view calls read in a read-only transaction. It calls read a second time if the index had
// to be rebuilt.
func (x *index) view(read func(*bbolt.Tx) error) error {
	return x.withRebuild(func() error { return x.db.view(read) })
}

// commit makes the writes durable, either all of them or none.
func (x *index) commit(writes []indexWrite) error {
	x.retryIfUnwritable()
	if len(writes) == 0 {
		return nil
	}
	toJournal := slices.DeleteFunc(slices.Clone(writes), func(write indexWrite) bool { return !slices.Contains(journaled, write.bucket) })
	return x.withRebuild(func() (err error) {
		if err := x.unwritable(); err != nil {
			return err
		}
		pos := x.pos
		if len(toJournal) > 0 {
			pos, err = x.appendToJournal(toJournal)
		}
		if err == nil {
			err = x.db.apply(append(writes, pos.indexWrite())...)
		}
		if err != nil {
			x.disk.truncateJournal(x.pos)
			x.noteFailure(err)
			return err
		}
		x.pos = pos
		if pos.size > 2*pos.base+(1<<20) {
			// If the rewrite fails, the long journal is still valid, and the next commit
			// tries again.
			rewriteErr := x.rewriteJournal()
			x.noteFailure(rewriteErr)
		}
		return nil
	})
}

// appendToJournal appends one commit to the journal, and returns the position after it.
func (x *index) appendToJournal(writes []indexWrite) (journalPosition, error) {
	// If the journal has been truncated or removed, writing at x.pos would leave a hole in
	// place of the lost records. So it is first rewritten from the index.
	if x.disk.journalSize() < x.pos.size {
		if err := x.rewriteJournal(); err != nil {
			return journalPosition{}, err
		}
	}
	return x.disk.appendJournal(x.pos, writes)
}

func (x *index) close() error {
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.db == nil {
		return nil
	}
	return x.db.close()
}
