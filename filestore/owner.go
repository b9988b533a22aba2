package filestore

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"broadside/internal/base/osfile"
)

// An owner is the user and group that own the store's folder. When root uses the store, it
// gives everything that it creates to this owner. Otherwise the daemon could not write
// those files later.
type owner struct{ uid, gid int }

// openFile is like os.Root.OpenFile, but gives a new file to the folder's owner. It never
// changes the owner of an existing file, because the folder's owner could have replaced
// any file with a link.
func (d *disk) openFile(name string, flag int, mode fs.FileMode) (*os.File, error) {
	if d.owner == nil || flag&os.O_CREATE == 0 {
		return osfile.OpenIn(d.root, name, flag, mode)
	}
	f, err := osfile.OpenIn(d.root, name, flag|os.O_EXCL, mode)
	if errors.Is(err, fs.ErrExist) {
		return osfile.OpenIn(d.root, name, flag&^os.O_CREATE, mode)
	} else if err != nil {
		return nil, err
	}
	if err := f.Chown(d.owner.uid, d.owner.gid); err != nil {
		return nil, errors.Join(err, f.Close(), d.root.Remove(name))
	}
	return f, nil
}

func (d *disk) mkdir(name string) error {
	if err := d.root.Mkdir(name, dirMode); err != nil || d.owner == nil {
		return err
	}
	return d.withFile(name, os.O_RDONLY, func(f *os.File) error {
		if info, err := f.Stat(); err != nil || !info.IsDir() {
			return errors.Join(fmt.Errorf("%s was replaced while it was being made", name), err)
		}
		return f.Chown(d.owner.uid, d.owner.gid)
	})
}
