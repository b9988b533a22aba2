package filestore

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime/debug"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"go.etcd.io/bbolt"
	berrors "go.etcd.io/bbolt/errors"
)

// A database wraps bbolt, and turns each way in which it can fail into an error: either
// errDamaged or an error of the operating system.
type database struct {
	bolt *bbolt.DB
	// stuck is set once a panic has left bbolt's locks held. Any further call to bbolt,
	// including Close, would block for ever.
	stuck atomic.Bool
}

// openDB opens a database in the store's folder. flag is os.O_RDWR or os.O_RDONLY.
func (d *disk) openDB(name string, flag int) (*database, error) {
	return openDB(name, flag, d.openFile)
}

func openDB(name string, flag int, open func(string, int, fs.FileMode) (*os.File, error)) (*database, error) {
	var db database
	var file *os.File
	err := recoverDamage(func() (err error) {
		db.bolt, err = bbolt.Open(name, fileMode, &bbolt.Options{
			Timeout: time.Second,
			OpenFile: func(name string, flag int, mode fs.FileMode) (_ *os.File, err error) {
				file, err = open(name, flag, mode)
				return file, err
			},
			ReadOnly:     flag == os.O_RDONLY,
			FreelistType: bbolt.FreelistMapType,
			NoStatistics: true,
		})
		return err
	})
	if err != nil {
		_ = file.Close() // bbolt does not close the file if it panics
		return nil, err
	}
	if err := db.checkLength(file); err != nil {
		return nil, errors.Join(err, db.close())
	}
	return &db, nil
}

// checkLength refuses a truncated file. bbolt maps only the length that the file has, so
// the missing pages would overlap other memory, and releasePages would zero that memory.
func (db *database) checkLength(file *os.File) error {
	info, err := file.Stat()
	if err != nil {
		return err
	}
	return db.view(func(tx *bbolt.Tx) error {
		if tx.Size() > info.Size() {
			return fmt.Errorf("%w: it has %d of its %d bytes", errDamaged, info.Size(), tx.Size())
		}
		return nil
	})
}

func (db *database) view(do func(*bbolt.Tx) error) error { return db.transact(db.bolt.View, do) }

func (db *database) update(do func(*bbolt.Tx) error) error {
	err := db.transact(db.bolt.Update, do)
	if errors.Is(err, berrors.ErrIncompatibleValue) { // the store has no nested buckets, so this is damage
		return fmt.Errorf("%w: %w", errDamaged, err)
	}
	return withErrno(err)
}

func (db *database) transact(run func(func(*bbolt.Tx) error) error, do func(*bbolt.Tx) error) error {
	if db.stuck.Load() {
		return errDamaged
	}
	var begun *bbolt.Tx
	err := recoverDamage(func() error {
		return run(func(tx *bbolt.Tx) error {
			begun = tx
			return do(tx)
		})
	})
	// bbolt keeps its locks if it panics while it begins a transaction, when it reads its
	// first pages, or while it rolls one back, when it reads its list of free pages.
	if errors.Is(err, errDamaged) && (begun == nil || begun.DB() != nil) {
		db.stuck.Store(true)
	}
	return err
}

// close closes the database. If it is stuck, its mapping stays until the process ends.
func (db *database) close() error {
	if db.stuck.Load() {
		return nil
	}
	return db.bolt.Close()
}

// recoverDamage calls use, and returns errDamaged if that panics or causes a memory fault.
// That is how bbolt fails on a damaged page.
func recoverDamage(use func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%w: %v", errDamaged, cause)
		}
	}()
	return use()
}

// withErrno restores the syscall.Errno in an error. When bbolt cannot grow its file, it
// keeps only the text of the cause.
func withErrno(err error) error {
	if err == nil || isSystemError(err) {
		return err
	}
	for errno := syscall.Errno(1); errno < 256; errno++ {
		if start, ok := strings.CutSuffix(err.Error(), ": "+errno.Error()); ok {
			return fmt.Errorf("%s: %w", start, errno)
		}
	}
	return err
}

// isSystemError reports whether err comes from the operating system, such as a failing
// disk or a lack of permission or memory. Rebuilding the index would not fix such an
// error. bbolt returns a bare syscall.Errno when a lock, a mapping or a sync fails.
func isSystemError(err error) bool {
	return errors.As(err, new(*fs.PathError)) || errors.As(err, new(syscall.Errno))
}
