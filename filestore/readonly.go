package filestore

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"syscall"
)

// Unwritable returns the reason why the index cannot be written, or nil. The store can
// still be read in that state, and each Commit tries to make it writable again. It does no
// I/O.
func (s *Store) Unwritable() error { return s.index.unwritable() }

func (x *index) unwritable() error {
	if cause := x.writeErr.Load(); cause != nil {
		return *cause
	}
	return nil
}

func cannotWrite(err error) bool {
	return isDiskFull(err) || errors.Is(err, syscall.EROFS) || errors.Is(err, syscall.EIO)
}

func isDiskFull(err error) bool {
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT)
}

// noteFailure records a failed write, so that the index is reopened before the next
// commit. After such a failure, the pages that bbolt has in memory may differ from those
// on disk. That cannot happen if the disk was only full.
func (x *index) noteFailure(err error) {
	if err != nil && !isDiskFull(err) && !errors.Is(err, errDamaged) {
		x.writeErr.Store(&err)
	}
}

// retryIfUnwritable tries to make the index writable again after a failure.
func (x *index) retryIfUnwritable() {
	if x.unwritable() == nil {
		return
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	if err := x.reopen(); err != nil {
		x.writeErr.Store(&err)
	}
}

// reopen opens the index from the disk again, or rebuilds it if a temporary index is in
// use. It keeps the current database if the disk still cannot be written.
func (x *index) reopen() error {
	if x.diskDamage != nil {
		err := x.rebuild(x.diskDamage)
		if err == nil {
			x.writeErr.Store(nil)
		}
		return err
	}
	err := x.disk.withFile(indexFile, os.O_RDWR, func(*os.File) error { return nil })
	if cannotWrite(err) {
		return err
	}
	x.closeDB()
	x.disk.dropCache(indexFile, journalFile)
	x.writeErr.Store(nil)
	return x.open()
}

// replaceDB closes the current database and uses db instead. diskDamage is nil unless db
// is a temporary index.
func (x *index) replaceDB(db *database, diskDamage error) {
	x.closeDB()
	x.db = db
	x.diskDamage = diskDamage
}

func (x *index) closeDB() {
	if x.db != nil {
		_ = x.db.close() // it has nothing left to write, and may be damaged
	}
}

// openForReading opens the index read-only. cause is the reason why the disk cannot be
// written.
func (x *index) openForReading(cause error) error {
	x.closeDB() // this releases its lock on the file
	db, err := x.disk.openDB(indexFile, os.O_RDONLY)
	if err == nil {
		x.replaceDB(db, nil)
		err = x.loadPosition()
	}
	if err == nil {
		_, _, err = x.replay(x.pos.commit, func([]indexWrite) error { return errors.New("it was behind the journal") })
	}
	if err != nil {
		return x.useTemporaryIndex(err, cause)
	}
	x.writeErr.Store(&cause)
	return nil
}

func (x *index) rebuildOrUseTemporary(damage error) error {
	err := x.rebuild(damage)
	if cannotWrite(err) {
		return x.useTemporaryIndex(damage, err)
	}
	return err
}

// useTemporaryIndex builds an index from the journal in the system's temporary folder. It
// is used until the store's own disk can be written again. If the journal is empty there
// is nothing to read, so it fails with cause.
func (x *index) useTemporaryIndex(damage, cause error) error {
	if x.disk.journalSize() == 0 {
		return cause
	}
	db, err := openDB("", os.O_RDWR, func(string, int, fs.FileMode) (*os.File, error) {
		f, err := os.CreateTemp("", "broadside-index")
		if err == nil {
			_ = os.Remove(f.Name()) // this fails on Windows, which cleans that folder itself
		}
		return f, err
	})
	if err == nil {
		x.replaceDB(db, damage)
		_, err = x.fillFromJournal(db)
	}
	if err != nil {
		return fmt.Errorf("%w, and no temporary index could be made: %w", cause, err)
	}
	x.writeErr.Store(&cause)
	return nil
}
