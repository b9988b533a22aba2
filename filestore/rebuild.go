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

// openIndex opens the index, making it from the journal if it is missing or
// damaged, and brings the two into step.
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
		return x.rebuild(x.disk.missingIndex())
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
	err = x.catchUp()
	if errors.Is(err, errDamaged) {
		return x.rebuild(err)
	}
	return err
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
// two writes, bbolt fell back to its previous root, or the journal is damaged.
func (x *index) catchUp() error {
	if err := x.loadPosition(); err != nil {
		return err
	}
	last, journal, err := x.replay(x.pos.commit, func(changes []change) error { return x.db.apply(changes...) })
	if err != nil || journal.size == x.pos.size && journal.flaws == 0 && !journal.torn && last == x.pos.commit {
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

// replay calls take with the changes of the commits after the given one, and returns
// the last.
func (x *index) replay(after uint64, take func([]change) error) (last uint64, journal *journalReader, err error) {
	last = after
	journal, err = x.disk.replayJournal(func(commit uint64, changes []change) error {
		if commit <= after {
			return nil
		}
		last = commit
		return take(changes)
	})
	return last, journal, err
}

// fill puts all that the journal has into a new database.
func (x *index) fill(db *database) (flaws int, err error) {
	db.bolt.NoSync = true
	if err := db.update(createBuckets); err != nil {
		return 0, err
	}
	last, journal, err := x.replay(0, func(changes []change) error { return db.apply(changes...) })
	if err != nil {
		return 0, err
	}
	// The size of -1 matches no journal, so that catchUp cuts off a torn end.
	return journal.flaws, db.apply(position{commit: last, size: -1}.change())
}

// rebuild makes a new index from the journal under another name, since bbolt
// does not survive a power cut while it creates one, and sets the old aside.
// The cause is nil for a new store.
func (x *index) rebuild(cause error) error {
	const temp = indexFile + ".new"
	if err := x.disk.root.RemoveAll(temp); err != nil {
		return err
	}
	db, err := x.disk.openDB(temp, os.O_RDWR)
	flaws := 0
	if err == nil {
		flaws, err = x.fill(db)
		err = errors.Join(err, db.bolt.Sync(), db.close())
	}
	if err != nil {
		_ = x.disk.root.Remove(temp) // only to free the space
		return fmt.Errorf("make a new index: %w", err)
	}
	if x.replaces == nil {
		x.closeDB() // Windows renames no open file
	}
	if cause != nil {
		_ = x.disk.root.Rename(indexFile, indexFile+".damaged") // kept only for study
		x.noteRebuilt(cause, flaws)
	}
	if err := x.disk.rename(temp, indexFile); err != nil {
		return err
	}
	if db, err = x.disk.openDB(indexFile, os.O_RDWR); err != nil {
		return err
	}
	x.take(db, nil)
	return x.catchUp()
}

func (x *index) noteRebuilt(cause error, flaws int) {
	if flaws > 0 {
		cause = fmt.Errorf("%w; the journal was damaged too, and %s of it had to be left out", cause, text.Count(flaws, "part"))
	}
	x.rebuilt.Store(&cause)
}

// rewriteJournal replaces the journal by a copy of the index.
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
	return x.db.apply(x.pos.change())
}

func (w *journalWriter) addIndex(tx *bbolt.Tx) error {
	for _, name := range []bucket{bucketProviders, bucketSubscriptions} {
		err := scan(tx, name, func(key, value []byte) error { return w.add(change{name, key, value}) })
		if err != nil {
			return err
		}
	}
	return scan(tx, bucketFiles, func(key, value []byte) error {
		proof, err := lookUpProof(tx, key)
		if err != nil {
			return err
		}
		return errors.Join(w.add(change{bucketFiles, key, value}), w.add(change{bucketProofs, key, proof}))
	})
}
