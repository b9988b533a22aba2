package filestore

import (
	"errors"
	"io/fs"
	"maps"
	"os"
	"path"
	"slices"
	"syscall"

	"broadside/certs"
)

// writeBlocks writes tree nodes to the tree file and data blocks to the part file. The
// caller holds p.fileMu.
func (d *disk) writeBlocks(p *partial, first uint32, packed []byte) (err error) {
	offset, nodeSize := p.layout.Offset(first), p.layout.Offset(p.layout.Nodes())
	split := min(max(nodeSize-offset, 0), int64(len(packed)))
	nodes, data := packed[:split], packed[split:]
	dataOffset := max(offset-nodeSize, 0)
	if !hasTreeFile(&p.layout) {
		flag := os.O_WRONLY
		if !p.created {
			flag |= os.O_CREATE
		}
		return d.withFile(partPath(p.storageID), flag, func(f *os.File) error {
			p.created = true
			_, err := f.WriteAt(data, dataOffset)
			return err
		})
	}
	if p.files == nil {
		if p.files, err = d.openPart(p); err != nil {
			return err
		}
	}
	if _, err := p.files.tree.WriteAt(nodes, offset); err != nil {
		return err
	}
	_, err = p.files.data.WriteAt(data, dataOffset)
	return err
}

func (d *disk) openPart(p *partial) (*packedFile, error) {
	if err := d.createPart(p); err != nil {
		return nil, err
	}
	return d.openPacked(partPath(p.storageID), p.storageID, &p.layout, os.O_WRONLY)
}

// closePart closes the files that a large partial keeps open between commits. The caller
// holds p.fileMu.
func closePart(p *partial) (err error) {
	if p.files != nil {
		err = p.files.Close()
		p.files = nil
	}
	return err
}

// createPart creates a partial's files, but only once. If a file disappears later, that
// must cause an error. Creating it again would leave holes where p.have says that there
// are blocks.
func (d *disk) createPart(p *partial) error {
	if p.created {
		return nil
	}
	for _, name := range partFiles(p) {
		if err := d.withFile(name, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, func(*os.File) error { return nil }); err != nil {
			return err
		}
	}
	p.created = true
	return nil
}

func partFiles(p *partial) []string {
	if hasTreeFile(&p.layout) {
		return []string{partPath(p.storageID), treePath(p.storageID)}
	}
	return []string{partPath(p.storageID)}
}

// syncParts makes durable all the data that the steps are about to record in the index. An
// empty file and a withdrawal get an empty part file, whose existence shows that the move
// has not been made yet. If a part file has disappeared, the error is also stored in its
// step.
func (d *disk) syncParts(steps []*commitStep) error {
	var files []string
	dirs, seenFolders := map[string]bool{}, map[string]bool{".": true}
	for _, st := range steps {
		if st.certOnly {
			continue
		}
		st.fileMu.Lock()
		err := errors.Join(d.createPart(st.partial), closePart(st.partial))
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
		for _, name := range partFiles(st.partial) {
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
		_ = closePart(st.partial) // a writer may have reopened it since the sync, to write duplicate blocks
		st.err = d.move(&st.version.Certificate, st.storageID, dirs)
		// From now on the files belong to the entry, so discard must not remove them. The
		// exception is a withdrawal that failed.
		st.created = st.err != nil && st.version.Withdrawn
		st.fileMu.Unlock()
	}
	return d.sync(nil, slices.Collect(maps.Keys(dirs)))
}

// move renames a part file to c's path or, for a withdrawal, removes c's file. It adds the
// folders that it changed to dirs. It is safe to repeat as long as the part file exists.
func (d *disk) move(c *certs.Certificate, id storageID, dirs map[string]bool) error {
	target := filePath(c)
	if c.Withdrawn {
		if err := d.removeAndPrune(target, dirs); err != nil {
			return err
		}
		return d.root.Remove(partPath(id))
	}
	dirs[path.Dir(target)] = true
	if err := d.root.Rename(partPath(id), target); err == nil {
		return nil
	}
	if err := d.preparePath(target, dirs); err != nil {
		return err
	}
	return d.root.Rename(partPath(id), target)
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

// discard removes a partial's files. If that fails, the next Open removes them.
func (d *disk) discard(p *partial) {
	p.fileMu.Lock()
	defer p.fileMu.Unlock()
	p.movedOrRemoved = true
	_ = closePart(p)
	if p.created {
		d.removePartAndTree(p.storageID)
	}
}

// removePartAndTree removes a tree file, and the part file if it was never moved.
func (d *disk) removePartAndTree(id storageID) {
	_ = d.root.Remove(partPath(id))
	d.removeTree(id)
}

func (d *disk) removeTree(id storageID) { _ = d.root.Remove(treePath(id)) }
