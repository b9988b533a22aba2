package filestore

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"go.etcd.io/bbolt"
	berrors "go.etcd.io/bbolt/errors"

	"broadside/internal/base/text"
)

// openIndex opens the index, and makes it agree with the journal. An index that is missing
// or damaged is rebuilt from the journal.
func openIndex(d *disk) (*index, error) {
	x := &index{disk: d}
	return x, x.open()
}

func (x *index) open() error {
	err := x.openForWriting()
	if cannotWrite(err) {
		return x.openForReading(err)
	}
	return err
}

func (x *index) openForWriting() error {
	_, err := x.disk.root.Stat(indexFile)
	if errors.Is(err, fs.ErrNotExist) {
		return x.rebuild(x.disk.missingIndexError())
	}
	db, err := x.disk.openDB(indexFile, os.O_RDWR)
	if errors.Is(err, berrors.ErrTimeout) {
		return fmt.Errorf("another program has %s open", indexFile)
	} else if isSystemError(err) {
		return err
	} else if err != nil {
		return x.rebuild(err)
	}
	x.db = db
	err = x.reconcile()
	if errors.Is(err, errDamaged) {
		return x.rebuild(err)
	}
	return err
}

// missingIndexError describes the loss of the index file. It returns nil if the file is
// missing only because the store is new.
func (d *disk) missingIndexError() error {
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

// reconcile makes the journal and the index agree. They differ if the power was cut
// between the two writes, if bbolt fell back to its previous root page, or if the journal
// is damaged.
func (x *index) reconcile() error {
	if err := x.loadPosition(); err != nil {
		return err
	}
	last, journal, err := x.replay(x.pos.commit, func(writes []indexWrite) error { return x.db.apply(writes...) })
	if err != nil || journal.size == x.pos.size && journal.damagedRanges == 0 && !journal.torn && last == x.pos.commit {
		return err
	}
	x.pos.commit = last
	return x.rewriteJournal()
}

func (x *index) loadPosition() error {
	return x.db.view(func(tx *bbolt.Tx) error {
		value, err := lookUp(tx, bucketMeta, []byte(journalFile))
		if err == nil {
			x.pos, err = parsePosition(value)
		}
		return err
	})
}

// replay calls apply with the index writes of each commit whose number is above after. It
// returns the number of the last commit, and the reader, which knows of any damage.
func (x *index) replay(after uint64, apply func([]indexWrite) error) (last uint64, journal *journalReader, err error) {
	last = after
	journal, err = x.disk.replayJournal(func(commit uint64, writes []indexWrite) error {
		if commit <= after {
			return nil
		}
		last = commit
		return apply(writes)
	})
	return last, journal, err
}

// fillFromJournal applies the whole journal to a new database. It returns how many damaged
// ranges of the journal it skipped.
func (x *index) fillFromJournal(db *database) (damagedRanges int, err error) {
	db.bolt.NoSync = true
	if err := db.update(createBuckets); err != nil {
		return 0, err
	}
	last, journal, err := x.replay(0, func(writes []indexWrite) error { return db.apply(writes...) })
	if err != nil {
		return 0, err
	}
	// No journal has a size of -1, so reconcile rewrites the journal. That removes a
	// damaged end.
	return journal.damagedRanges, db.apply(journalPosition{commit: last, size: -1}.indexWrite())
}

// rebuild makes a new index from the journal, and renames the old one. cause is what was
// wrong with the old one, or nil for a new store.
//
// The new index is built under a temporary name, because bbolt does not survive a power
// cut while it creates a database.
func (x *index) rebuild(cause error) error {
	const temp = indexFile + ".new"
	if err := x.disk.root.RemoveAll(temp); err != nil {
		return err
	}
	db, err := x.disk.openDB(temp, os.O_RDWR)
	damagedRanges := 0
	if err == nil {
		damagedRanges, err = x.fillFromJournal(db)
		err = errors.Join(err, db.bolt.Sync(), db.close())
	}
	if err != nil {
		_ = x.disk.root.Remove(temp) // this only frees space, so a failure does not matter
		return fmt.Errorf("make a new index: %w", err)
	}
	if x.diskDamage == nil {
		x.closeDB() // Windows cannot rename an open file
	}
	if cause != nil {
		_ = x.disk.root.Rename(indexFile, indexFile+".damaged") // it is kept only for debugging
		x.noteRebuilt(cause, damagedRanges)
	}
	if err := x.disk.rename(temp, indexFile); err != nil {
		return err
	}
	if db, err = x.disk.openDB(indexFile, os.O_RDWR); err != nil {
		return err
	}
	x.replaceDB(db, nil)
	return x.reconcile()
}

func (x *index) noteRebuilt(cause error, damagedRanges int) {
	if damagedRanges > 0 {
		cause = fmt.Errorf("%w; the journal was damaged too, and %s of it had to be left out", cause, text.Count(damagedRanges, "range"))
	}
	x.rebuilt.Store(&cause)
}

// rewriteJournal replaces the journal with a copy of the index's current content.
func (x *index) rewriteJournal() error {
	w := journalWriter{commit: x.pos.commit}
	err := x.disk.replace(journalFile, func(f *os.File) error {
		w.out = f
		return errors.Join(x.db.view(w.addIndex), w.flush())
	})
	if err != nil {
		return err
	}
	x.pos.size, x.pos.base = w.size, w.size
	return x.db.apply(x.pos.indexWrite())
}

func (w *journalWriter) addIndex(tx *bbolt.Tx) error {
	for _, name := range []bucket{bucketProviders, bucketSubscriptions} {
		err := scan(tx, name, func(key, value []byte) error { return w.add(indexWrite{name, key, value}) })
		if err != nil {
			return err
		}
	}
	return scan(tx, bucketFiles, func(key, value []byte) error {
		proof, err := lookUpProof(tx, key)
		if err != nil {
			return err
		}
		return errors.Join(w.add(indexWrite{bucketFiles, key, value}), w.add(indexWrite{bucketProofs, key, proof}))
	})
}
