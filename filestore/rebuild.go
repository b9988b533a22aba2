package filestore

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"go.etcd.io/bbolt"
	berrors "go.etcd.io/bbolt/errors"
)

// openIndex opens the index, making it from the journal if it is missing or
// damaged, and brings the two into step.
func openIndex(d *disk) (*index, error) {
	x := &index{disk: d}
	_, err := d.root.Stat(indexFile)
	if errors.Is(err, fs.ErrNotExist) {
		return x, x.rebuild(d.missingIndex())
	}
	if x.db, err = d.openDB(indexFile); isSystemError(err) {
		return x, err
	} else if errors.Is(err, berrors.ErrTimeout) {
		return x, fmt.Errorf("another program has %s open", indexFile)
	} else if err != nil {
		return x, x.rebuild(err)
	}
	return x, x.use(x.catchUp)
}

// missingIndex returns nil if there is no index because the store is new.
func (d *disk) missingIndex() error {
	if d.journalSize() > 0 {
		return errors.New("it was missing")
	}
	if files, _ := fs.ReadDir(d.root.FS(), dirFiles); len(files) > 0 {
		return errors.New("it was missing, and so was the journal: every file has to arrive again")
	}
	return nil
}

func (d *disk) journalSize() int64 {
	info, err := d.root.Stat(journalFile)
	if err != nil {
		return 0
	}
	return info.Size()
}

// catchUp mends a journal and an index that disagree: power was cut between the
// two writes, bbolt fell back to its previous root, or the journal was lost.
func (x *index) catchUp() error {
	err := x.db.View(func(tx *bbolt.Tx) error {
		value, err := lookUp(tx, bucketMeta, []byte(journalFile))
		if err == nil {
			x.pos, err = parsePosition(value)
		}
		return err
	})
	if err != nil || x.pos.size == x.disk.journalSize() {
		return err
	}
	if x.pos.commit, err = x.replay(x.db, x.pos.commit); err != nil {
		return err
	}
	return x.rewriteJournal()
}

// replay applies the commits after the given one to db, and returns the last.
func (x *index) replay(db *bbolt.DB, after uint64) (last uint64, err error) {
	last = after
	err = x.disk.replayJournal(func(commit uint64, changes []change) error {
		if commit <= after {
			return nil
		}
		last = commit
		return apply(db, changes)
	})
	return last, err
}

// rebuild makes a new index from the journal under another name, since bbolt
// does not survive a power cut while it creates one, and sets the old aside.
// The cause is nil for a new store.
func (x *index) rebuild(cause error) error {
	const temp = indexFile + ".new"
	if err := x.disk.root.RemoveAll(temp); err != nil {
		return err
	}
	db, err := x.disk.openDB(temp)
	if err != nil {
		return err
	}
	db.NoSync = true
	// The size of -1 matches no journal, so that catchUp cuts off a torn end.
	pos := position{size: -1}
	pos.commit, err = x.replay(db, 0)
	if err := errors.Join(err, apply(db, []change{pos.change()}), db.Sync(), db.Close()); err != nil {
		return fmt.Errorf("make a new index: %w", err)
	}
	if x.db != nil {
		_ = guard(x.db.Close) // it is damaged anyway
	}
	if cause != nil {
		_ = x.disk.root.Rename(indexFile, indexFile+".damaged") // kept only for study
		x.rebuilt.Store(&cause)
	}
	if err := x.disk.rename(temp, indexFile); err != nil {
		return err
	}
	if db, err = x.disk.openDB(indexFile); err != nil {
		return err
	}
	x.db = db
	return x.catchUp()
}

// rewriteJournal replaces the journal by a copy of the index.
func (x *index) rewriteJournal() error {
	w := journalWriter{commit: x.pos.commit}
	err := x.disk.replace(journalFile, func(f *os.File) error {
		w.out = f
		return errors.Join(x.db.View(w.addIndex), w.flush())
	})
	if err != nil {
		return err
	}
	x.pos.size, x.pos.base = w.size, w.size
	return apply(x.db, []change{x.pos.change()})
}

func (w *journalWriter) addIndex(tx *bbolt.Tx) error {
	for _, name := range []bucket{bucketProviders, bucketSubscriptions} {
		err := scan(tx, name, func(key, value []byte) error { return w.add(change{name, key, value}) })
		if err != nil {
			return err
		}
	}
	return scan(tx, bucketFiles, func(key, value []byte) error {
		proof, err := lookUp(tx, bucketProofs, key)
		if err != nil {
			return err
		}
		return errors.Join(w.add(change{bucketFiles, key, value}), w.add(change{bucketProofs, key, append([]byte{}, proof...)}))
	})
}
