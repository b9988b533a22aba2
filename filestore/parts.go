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

// writeBlocks writes nodes to the tree file and data to the part file. The
// caller holds p.io.
func (d *disk) writeBlocks(p *partial, first uint32, packed []byte) (err error) {
	offset, nodeSize := p.layout.Offset(first), p.layout.Offset(p.layout.Nodes())
	split := min(max(nodeSize-offset, 0), int64(len(packed)))
	nodes, data, dataOffset := packed[:split], packed[split:], max(offset-nodeSize, 0)
	if !hasTreeFile(&p.layout) {
		flag := os.O_WRONLY
		if !p.created {
			flag |= os.O_CREATE
		}
		return d.withFile(partPath(p.body), flag, func(f *os.File) error {
			p.created = true
			_, err := f.WriteAt(data, dataOffset)
			return err
		})
	}
	if p.open == nil {
		if p.open, err = d.openPart(p); err != nil {
			return err
		}
	}
	if _, err := p.open.tree.WriteAt(nodes, offset); err != nil {
		return err
	}
	_, err = p.open.data.WriteAt(data, dataOffset)
	return err
}

func (d *disk) openPart(p *partial) (*packedFile, error) {
	if err := d.createPart(p); err != nil {
		return nil, err
	}
	return d.openPacked(partPath(p.body), p.body, &p.layout, os.O_WRONLY)
}

// closePart closes the files that a large partial keeps open from one commit to
// the next. The caller holds p.io.
func closePart(p *partial) (err error) {
	if p.open != nil {
		err, p.open = p.open.Close(), nil
	}
	return err
}

// createPart makes the files once. One that has vanished since must give an
// error, and not come back with holes where the vector claims blocks.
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
		return []string{partPath(p.body), treePath(p.body)}
	}
	return []string{partPath(p.body)}
}

// syncParts makes durable all that the steps are about to claim. An empty file
// and a withdrawal get an empty part, which marks their move as not yet made. A
// step whose part has vanished gets the error too.
func (d *disk) syncParts(steps []*step) error {
	var files []string
	dirs, folders := map[string]bool{}, map[string]bool{".": true}
	for _, st := range steps {
		if st.inPlace {
			continue
		}
		st.io.Lock()
		err := errors.Join(d.createPart(st.partial), closePart(st.partial))
		st.io.Unlock()
		if err != nil {
			d.syncFailed.Store(new(err)) // some file systems report lost writes at the close
			return err
		}
		if c := &st.version.Certificate; st.install && !c.Withdrawn {
			if err := d.makeFolder(path.Dir(filePath(c)), folders, dirs); isFull(err) {
				return err
			}
		}
		for _, name := range partFiles(st.partial) {
			if _, err := d.root.Lstat(name); isAbsent(err) {
				st.err = err
				return err
			}
			files = append(files, name)
			if st.saved == nil {
				dirs[path.Dir(name)] = true
			}
		}
	}
	return d.sync(files, slices.Collect(maps.Keys(dirs)))
}

// makeFolder comes before the commit, when a full disk still costs no file. It removes
// nothing that is in the way: that is left to the move.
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

// place moves complete files into view, and notes each failure in its step.
func (d *disk) place(steps []*step) error {
	dirs := map[string]bool{}
	for _, st := range steps {
		if !st.install || st.inPlace {
			continue
		}
		st.io.Lock()
		st.gone = true
		_ = closePart(st.partial) // opened since the sync, to write blocks a second time
		st.err = d.move(&st.version.Certificate, st.body, dirs)
		st.created = st.err != nil && st.version.Withdrawn // or else they are the entry's now
		st.io.Unlock()
	}
	return d.sync(nil, slices.Collect(maps.Keys(dirs)))
}

// move installs a part as the file c, and adds the folders that it changed to
// dirs. It may be repeated for as long as the part exists.
func (d *disk) move(c *certs.Certificate, body bodyID, dirs map[string]bool) error {
	target := filePath(c)
	if c.Withdrawn {
		if err := d.withdraw(target, dirs); err != nil {
			return err
		}
		return d.root.Remove(partPath(body))
	}
	dirs[path.Dir(target)] = true
	if d.root.Rename(partPath(body), target) == nil {
		return nil
	}
	if err := d.clearWay(target, dirs); err != nil {
		return err
	}
	return d.root.Rename(partPath(body), target)
}

// clearWay makes the folders above target, and removes a file where a folder
// must be or a folder where target must be.
func (d *disk) clearWay(target string, dirs map[string]bool) error {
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
		if err != nil && !isAbsent(err) {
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

// withdraw removes a file, and the folders that this leaves empty.
func (d *disk) withdraw(target string, dirs map[string]bool) error {
	info, err := d.root.Lstat(target)
	if isAbsent(err) || err == nil && info.IsDir() {
		return nil
	}
	if err := d.root.Remove(target); err != nil {
		return err
	}
	dir := path.Dir(target)
	for dir != dirFiles && dir != dirCatalogues && d.root.Remove(dir) == nil {
		dir = path.Dir(dir)
	}
	dirs[dir] = true
	return nil
}

func isAbsent(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR)
}

// discard removes a partial's files. Whatever it fails to remove, Open will.
func (d *disk) discard(p *partial) {
	p.io.Lock()
	defer p.io.Unlock()
	p.gone = true
	_ = closePart(p)
	if p.created {
		d.removeBody(p.body)
	}
}

// removeBody removes a tree, and the part if that was never moved.
func (d *disk) removeBody(body bodyID) {
	_ = d.root.Remove(partPath(body))
	d.removeTree(body)
}

func (d *disk) removeTree(body bodyID) { _ = d.root.Remove(treePath(body)) }
