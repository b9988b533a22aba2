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

// An index is the database and the journal behind it.
type index struct {
	disk    *disk
	rebuilt atomic.Pointer[error]
	// unfit is why nothing may be committed before a mend.
	unfit atomic.Pointer[error]
	gets  atomic.Uint32

	mu sync.RWMutex // written only to replace db
	db *database
	// replaces is what is wrong with the index on disk, if db only stands in for it.
	replaces error
	pos      position // changed only by the one commit in progress, or under mu
}

// use runs do, and once more after a rebuild if it finds the index damaged.
func (x *index) use(do func() error) error {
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
		if err := x.rebuildOrStandIn(err); err != nil {
			return err
		}
	}
	return do()
}

// get returns a slot's file entry and proof, as of one moment, or nil for none.
func (x *index) get(n slot) (file, proof []byte, _ error) {
	read := func(tx *bbolt.Tx) (err error) {
		if x.gets.Add(1)%getsPerDrop == 0 {
			defer dropPages(tx)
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

// view may call read twice.
func (x *index) view(read func(*bbolt.Tx) error) error {
	return x.use(func() error { return x.db.view(read) })
}

// commit makes changes durable, all or none.
func (x *index) commit(changes []change) error {
	x.mend()
	if len(changes) == 0 {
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
			err = x.db.apply(append(changes, pos.change())...)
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
	return x.db.close()
}
