package filestore

import (
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"sync/atomic"

	"broadside/certs"
	"broadside/internal/base/osfile"
)

// The folders of a store.
const (
	dirFiles      = "files"
	dirCatalogues = "catalogues"
	dirIncoming   = "incoming"
	dirTrees      = "trees"
)

const (
	formatFile = "format"
	formatLine = "broadside store 1\n"
)

// All users may read the store. The content is not secret, and the navigation program runs
// as another user.
const (
	fileMode = 0o644
	dirMode  = 0o755
)

// A storageID names the files of one attempt to store a version: its incoming file in
// dirIncoming and its tree file in dirTrees. An id is never used twice. So if the index
// says that an id is installed and its incoming file still exists, that file is complete.
type storageID [8]byte

func newStorageID() (id storageID) {
	_, _ = rand.Read(id[:]) // crypto/rand.Read never fails
	return id
}

func incomingPath(id storageID) string { return dirIncoming + "/" + hex.EncodeToString(id[:]) }
func treePath(id storageID) string     { return dirTrees + "/" + hex.EncodeToString(id[:]) }

func filePath(c *certs.Certificate) string {
	if c.IsCatalogue() {
		return dirCatalogues + "/" + c.Provider
	}
	return dirFiles + "/" + c.Provider + "/" + c.Name
}

// A disk does the file operations in the store's folder. It uses os.Root, so no path can
// lead out of that folder.
type disk struct {
	root  *os.Root
	lock  *os.File
	owner *owner // who gets the files that are created; nil for this process's user

	// syncFailed holds the error of a failed sync until Store.rollBackAfterSyncFailure
	// handles it.
	syncFailed atomic.Pointer[error]
}

func openDisk(dir string) (_ *disk, err error) {
	if err := os.MkdirAll(dir, dirMode); err != nil {
		return nil, err
	}
	d := &disk{}
	if d.root, err = os.OpenRoot(dir); err != nil {
		return nil, err
	}
	if err := d.prepare(); err != nil {
		return nil, errors.Join(err, d.close())
	}
	return d, nil
}

// prepare checks the store's format and locks the store. It creates the folders and the
// format file if they are missing.
func (d *disk) prepare() (err error) {
	// The format is checked before the lock file is created, because a store of a later
	// format may not use that file and must not be changed.
	if _, err := d.checkFormat(); err != nil {
		return err
	}
	info, err := d.root.Stat(".")
	if err != nil {
		return err
	}
	d.owner = otherOwner(info)
	if d.lock, err = d.openFile("lock", os.O_RDONLY|os.O_CREATE, fileMode); err != nil {
		return err
	}
	if err := osfile.TryLock(d.lock); errors.Is(err, osfile.ErrLocked) {
		return ErrLocked
	} else if err != nil {
		return err
	}
	fresh, err := d.checkFormat()
	if err != nil {
		return err
	}
	for _, dir := range []string{dirFiles, dirCatalogues, dirIncoming, dirTrees} {
		if err := d.mkdir(dir); err != nil && !errors.Is(err, fs.ErrExist) {
			return err
		}
	}
	if !fresh {
		return nil
	}
	return d.replace(formatFile, func(f *os.File) error {
		_, err := f.WriteString(formatLine)
		return err
	})
}

func (d *disk) checkFormat() (fresh bool, err error) {
	line, err := d.root.ReadFile(formatFile)
	if errors.Is(err, fs.ErrNotExist) {
		return true, nil
	}
	if err == nil && string(line) != formatLine {
		err = fmt.Errorf("its format is %.40q, and this release reads %q: upgrade broadside, or use another folder", line, formatLine)
	}
	return false, err
}

func (d *disk) close() error {
	if d.lock == nil {
		return d.root.Close()
	}
	return errors.Join(d.lock.Close(), d.root.Close())
}

// replace atomically replaces a file with what the function write writes.
func (d *disk) replace(name string, write func(*os.File) error) error {
	temp := name + ".new"
	err := d.withFile(temp, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, func(f *os.File) error {
		if err := write(f); err != nil {
			return err
		}
		return f.Sync()
	})
	if err != nil {
		_ = d.root.Remove(temp) // this only frees space, so a failure does not matter
		return err
	}
	return d.rename(temp, name)
}

func (d *disk) rename(from, to string) error {
	if err := d.root.Rename(from, to); err != nil {
		return err
	}
	return d.sync(nil, []string{path.Dir(to)})
}

func (d *disk) withFile(name string, flag int, use func(*os.File) error) error {
	f, err := d.openFile(name, flag, fileMode)
	if err != nil {
		return err
	}
	return errors.Join(use(f), f.Close())
}
