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

// A database is bbolt with its ways of failing made into errors: errDamaged, or the
// system's own.
type database struct {
	bolt *bbolt.DB
	// stuck is set once a panic has left bbolt's locks held. Every further call
	// would wait for ever, Close too.
	stuck atomic.Bool
}

// openDB takes os.O_RDWR or os.O_RDONLY.
func (d *disk) openDB(name string, flag int) (*database, error) {
	return openDB(name, flag, d.openFile)
}

func openDB(name string, flag int, open func(string, int, fs.FileMode) (*os.File, error)) (*database, error) {
	var db database
	var file *os.File
	err := guard(func() (err error) {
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
		_ = file.Close() // after a panic, bbolt has not
		return nil, err
	}
	if err := db.checkLength(file); err != nil {
		return nil, errors.Join(err, db.close())
	}
	return &db, nil
}

// checkLength refuses a file that has been cut short. bbolt maps as much as the file
// has, so its last pages would lie in other memory, which dropPages would then zero.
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
	if errors.Is(err, berrors.ErrIncompatibleValue) { // no bucket has another in it
		return fmt.Errorf("%w: %w", errDamaged, err)
	}
	return withErrno(err)
}

func (db *database) transact(run func(func(*bbolt.Tx) error) error, do func(*bbolt.Tx) error) error {
	if db.stuck.Load() {
		return errDamaged
	}
	var begun *bbolt.Tx
	err := guard(func() error {
		return run(func(tx *bbolt.Tx) error {
			begun = tx
			return do(tx)
		})
	})
	// It reads its first pages to begin, and the list of free ones to roll back.
	if errors.Is(err, errDamaged) && (begun == nil || begun.DB() != nil) {
		db.stuck.Store(true)
	}
	return err
}

// close leaves the mapping of a database that is stuck until the process ends.
func (db *database) close() error {
	if db.stuck.Load() {
		return nil
	}
	return db.bolt.Close()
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

// withErrno finds the system's error again: when bbolt cannot grow its file, it keeps
// only the text.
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

// isSystemError tells a failing disk, or a lack of rights or memory, which a rebuild
// would not mend, from a damaged file. bbolt gives a bare number for a failed lock,
// mapping or sync.
func isSystemError(err error) bool {
	return errors.As(err, new(*fs.PathError)) || errors.As(err, new(syscall.Errno))
}
