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

// Content is not secret, and the navigation program runs as another user.
const (
	fileMode = 0o644
	dirMode  = 0o755
)

// A bodyID names one attempt to store a version's content. It is never used
// twice, so a file in incoming that the index calls installed is always the
// complete one.
type bodyID [8]byte

func newBodyID() (id bodyID) {
	_, _ = rand.Read(id[:]) // documented never to fail
	return id
}

func partPath(id bodyID) string { return dirIncoming + "/" + hex.EncodeToString(id[:]) }
func treePath(id bodyID) string { return dirTrees + "/" + hex.EncodeToString(id[:]) }

func filePath(c *certs.Certificate) string {
	if c.IsCatalogue() {
		return dirCatalogues + "/" + c.Provider
	}
	return dirFiles + "/" + c.Provider + "/" + c.Name
}

// A disk is the store's folder. No path can lead out of it.
type disk struct {
	root  *os.Root
	lock  *os.File
	owner *owner // of what is created, if not this process

	syncFailed atomic.Pointer[error] // until Store.fallBack has seen it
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

func (d *disk) prepare() (err error) {
	// Before the lock, whose file a later format may not have.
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

// replace puts what write writes in place of a file, whole or not at all.
func (d *disk) replace(name string, write func(*os.File) error) error {
	temp := name + ".new"
	err := d.withFile(temp, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, func(f *os.File) error {
		if err := write(f); err != nil {
			return err
		}
		return f.Sync()
	})
	if err != nil {
		_ = d.root.Remove(temp) // only to free the space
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
