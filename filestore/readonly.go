package filestore

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"syscall"
)

// Unwritable returns why the index cannot be written, or nil. The store still gives
// what it holds, and each Commit tries to put that right. It does no I/O.
func (s *Store) Unwritable() error { return s.index.unwritable() }

func (x *index) unwritable() error {
	if cause := x.unfit.Load(); cause != nil {
		return *cause
	}
	return nil
}

func cannotWrite(err error) bool {
	return isFull(err) || errors.Is(err, syscall.EROFS) || errors.Is(err, syscall.EIO)
}

func isFull(err error) bool { return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) }

// noteFailure has the index opened afresh before the next commit, since bbolt's idea
// of its pages may no longer be the disk's. Lack of space leaves no such doubt.
func (x *index) noteFailure(err error) {
	if err != nil && !isFull(err) && !errors.Is(err, errDamaged) {
		x.unfit.Store(&err)
	}
}

// mend tries to make an unfit index writable again.
func (x *index) mend() {
	if x.unwritable() == nil {
		return
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	if err := x.reopen(); err != nil {
		x.unfit.Store(&err)
	}
}

// reopen leaves the open database alone unless the disk seems writable.
func (x *index) reopen() error {
	if x.replaces != nil {
		err := x.rebuild(x.replaces)
		if err == nil {
			x.unfit.Store(nil)
		}
		return err
	}
	if err := x.disk.withFile(indexFile, os.O_RDWR, func(*os.File) error { return nil }); cannotWrite(err) {
		return err
	}
	x.closeDB()
	x.disk.dropCache(indexFile, journalFile)
	x.unfit.Store(nil)
	return x.open()
}

// take puts db in the place of the open database.
func (x *index) take(db *database, replaces error) {
	x.closeDB()
	x.db, x.replaces = db, replaces
}

func (x *index) closeDB() {
	if x.db != nil {
		_ = x.db.close() // it has nothing left to write, and may be damaged
	}
}

// openForReading opens the index on a disk that cannot be written because of cause.
func (x *index) openForReading(cause error) error {
	x.closeDB() // for its lock
	db, err := x.disk.openDB(indexFile, os.O_RDONLY)
	if err == nil {
		x.take(db, nil)
		err = x.loadPosition()
	}
	if err == nil {
		_, _, err = x.replay(x.pos.commit, func([]change) error { return errors.New("it was behind the journal") })
	}
	if err != nil {
		return x.standIn(err, cause)
	}
	x.unfit.Store(&cause)
	return nil
}

func (x *index) rebuildOrStandIn(damage error) error {
	err := x.rebuild(damage)
	if cannotWrite(err) {
		return x.standIn(damage, err)
	}
	return err
}

// standIn makes an index from the journal in the system's temporary folder, to serve
// until the store's own disk can be written. A store that has nothing stays shut.
func (x *index) standIn(damage, cause error) error {
	if x.disk.journalSize() == 0 {
		return cause
	}
	db, err := openDB("", os.O_RDWR, func(string, int, fs.FileMode) (*os.File, error) {
		f, err := os.CreateTemp("", "broadside-index")
		if err == nil {
			_ = os.Remove(f.Name()) // Windows refuses, and clears that folder itself
		}
		return f, err
	})
	if err == nil {
		x.take(db, damage)
		_, err = x.fill(db)
	}
	if err != nil {
		return fmt.Errorf("%w, and no temporary index could be made: %w", cause, err)
	}
	x.unfit.Store(&cause)
	return nil
}
