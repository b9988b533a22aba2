package filestore

import (
	"errors"
	"io/fs"
	"maps"
	"path"
	"slices"
	"syscall"

	"broadside/certs"
)

// syncIncomingFiles makes durable all the data that the steps are about to record in the
// index. An empty file and a withdrawal get an empty incoming file, whose existence shows
// that the move has not been made yet. If an incoming file has disappeared, the error is
// also stored in its step.
func (d *disk) syncIncomingFiles(steps []*commitStep) error {
	var files []string
	dirs, seenFolders := map[string]bool{}, map[string]bool{".": true}
	for _, st := range steps {
		if st.certOnly {
			continue
		}
		st.fileMu.Lock()
		err := errors.Join(d.createIncomingFiles(st.partial), closeIncomingFiles(st.partial))
		st.fileMu.Unlock()
		if err != nil {
			d.syncFailed.Store(new(err)) // some file systems report lost writes only when the file is closed
			return err
		}
		if c := &st.version.Certificate; st.install && !c.Withdrawn {
			err := d.makeFolder(path.Dir(filePath(c)), seenFolders, dirs)
			if isDiskFull(err) {
				return err
			}
		}
		for _, name := range partialPaths(st.partial) {
			if _, err := d.root.Lstat(name); isNotExist(err) {
				st.err = err
				return err
			}
			files = append(files, name)
			if st.savedProgress == nil {
				dirs[path.Dir(name)] = true
			}
		}
	}
	return d.sync(files, slices.Collect(maps.Keys(dirs)))
}

// makeFolder creates a folder and its parents. It is called before the index is written,
// so that a full disk fails the commit before any file has been replaced. It does not
// remove a file that is in the way: move does that.
func (d *disk) makeFolder(name string, seen, changed map[string]bool) error {
	if seen[name] {
		return nil
	}
	seen[name] = true
	if _, err := d.lstat(name); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := d.makeFolder(path.Dir(name), seen, changed); err != nil {
		return err
	}
	changed[path.Dir(name)] = true
	return d.mkdir(name)
}

// moveIntoPlace moves the complete files into the files folder. It stores the error of
// each failed move in its step.
func (d *disk) moveIntoPlace(steps []*commitStep) error {
	dirs := map[string]bool{}
	for _, st := range steps {
		if !st.install || st.certOnly {
			continue
		}
		st.fileMu.Lock()
		st.movedOrRemoved = true
		_ = closeIncomingFiles(st.partial) // a writer may have reopened it since the sync, to write duplicate blocks
		st.err = d.move(&st.version.Certificate, st.storageID, dirs)
		// Clear created, so that discard leaves the files, which now belong to the entry.
		// After a failed withdrawal it stays set, so that discard removes the empty
		// incoming file.
		st.created = st.err != nil && st.version.Withdrawn
		st.fileMu.Unlock()
	}
	return d.sync(nil, slices.Collect(maps.Keys(dirs)))
}

// move renames an incoming file to c's path or, for a withdrawal, removes c's file. It
// adds the folders that it changed to dirs. It is safe to repeat as long as the incoming
// file exists.
func (d *disk) move(c *certs.Certificate, id storageID, dirs map[string]bool) error {
	target := filePath(c)
	if c.Withdrawn {
		if err := d.removeAndPrune(target, dirs); err != nil {
			return err
		}
		return d.root.Remove(incomingPath(id))
	}
	dirs[path.Dir(target)] = true
	if err := d.root.Rename(incomingPath(id), target); err == nil {
		return nil
	}
	if err := d.preparePath(target, dirs); err != nil {
		return err
	}
	return d.root.Rename(incomingPath(id), target)
}

// preparePath creates the parent folders of target. It removes a file that is where one of
// those folders must be, and a folder that is where target must be.
func (d *disk) preparePath(target string, dirs map[string]bool) error {
	for i := range len(target) {
		if target[i] != '/' {
			continue
		}
		dir := target[:i]
		info, err := d.root.Lstat(dir)
		if err == nil && info.IsDir() {
			continue
		} else if err == nil {
			err = d.root.Remove(dir)
		}
		if err != nil && !isNotExist(err) {
			return err
		}
		dirs[path.Dir(dir)] = true
		if err := d.mkdir(dir); err != nil {
			return err
		}
	}
	if info, err := d.root.Lstat(target); err == nil && info.IsDir() {
		return d.root.RemoveAll(target)
	}
	return nil
}

// removeAndPrune removes a file, and any parent folders that this leaves empty.
func (d *disk) removeAndPrune(target string, dirs map[string]bool) error {
	info, err := d.root.Lstat(target)
	if isNotExist(err) || err == nil && info.IsDir() {
		return nil
	}
	if err := d.root.Remove(target); err != nil {
		return err
	}
	remaining := d.pruneEmptyFolders(path.Dir(target))
	dirs[remaining] = true
	return nil
}

// pruneEmptyFolders removes dir and then its parents for as long as they are empty. It
// returns the first folder that it did not remove.
func (d *disk) pruneEmptyFolders(dir string) string {
	for dir != dirFiles && dir != dirCatalogues {
		if err := d.root.Remove(dir); err != nil {
			break
		}
		dir = path.Dir(dir)
	}
	return dir
}

func isNotExist(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR)
}
