package filestore

import (
	"fmt"
	"io/fs"
	"iter"
	"strings"

	"broadside/certs"
)

// A folder is a path under a provider that has files below it. The zero folder is
// above all.
type folder struct{ provider, name string }

// folders yields the folders above a file.
func folders(c *certs.Certificate) iter.Seq[folder] {
	return func(yield func(folder) bool) {
		for i := range len(c.Name) {
			if c.Name[i] == '/' && !yield(folder{c.Provider, c.Name[:i]}) {
				return
			}
		}
	}
}

// visible reports whether the entry has a file on disk.
func (e *entry) visible() bool { return e != nil && e.presence == whole && !e.held.Withdrawn }

// occupies reports whether the entry counts against the quota.
func (e *entry) occupies() bool {
	return e.presence != absent && !e.held.Withdrawn && !e.held.IsCatalogue()
}

// count adds a file to the store's sums, or with a delta of -1 takes it
// out.
func (s *Store) count(e *entry, delta int) {
	if e.presence == damaged {
		s.upkeep.noteDamaged(e.held.FileID(), delta)
	}
	if e.occupies() {
		s.heldBytes += uint64(int64(delta) * int64(e.held.Size))
	}
	if !e.visible() {
		return
	}
	s.folders[folder{}] += delta
	for f := range folders(e.held) {
		s.folders[f] += delta
		if s.folders[f] == 0 {
			delete(s.folders, f)
		}
	}
}

// paths are the names that one commit installs or withdraws, and the folders
// above them.
type paths struct{ files, folders map[folder]bool }

// claim adds c's path, unless it is a folder above another or lies below one.
// What one does to the other can be judged only once the first is in place.
func (p paths) claim(c *certs.Certificate) bool {
	file := folder{c.Provider, c.Name}
	for f := range folders(c) {
		if p.files[f] {
			return false
		}
	}
	if p.folders[file] {
		return false
	}
	p.files[file] = true
	for f := range folders(c) {
		p.folders[f] = true
	}
	return true
}

// dropLinks removes a symbolic link that stands where a folder of c must be. The root
// would follow one that stays inside the store, and c could then replace the index.
func (d *disk) dropLinks(c *certs.Certificate) error {
	name := filePath(c)
	for i := len(dirFiles) + 1; i < len(name) && !c.IsCatalogue(); i++ {
		if name[i] != '/' {
			continue
		}
		if info, err := d.lstat(name[:i]); err != nil {
			return nil //nolint:nilerr // nothing is there to be followed
		} else if info.Mode()&fs.ModeSymlink != 0 {
			return d.root.Remove(name[:i])
		}
	}
	return nil
}

// inTheWay returns the files that must go for c to be placed: one that has the
// name of a folder above c, or those in a folder that has c's name. The
// publisher withdraws them, but a device may hear of c first. If one of them is
// the newer, it is c that has been withdrawn, and c is refused.
func (s *Store) inTheWay(c *certs.Certificate) ([]*entry, error) {
	if c.Withdrawn {
		return nil, nil
	}
	var found []*entry
	for f := range folders(c) {
		if e := s.entries[certs.NewFileID(f.provider, f.name)]; e.visible() {
			found = append(found, e)
		}
	}
	if s.folders[folder{c.Provider, c.Name}] > 0 {
		for _, e := range s.entries {
			if e.visible() && e.held.Provider == c.Provider && strings.HasPrefix(e.held.Name, c.Name+"/") {
				found = append(found, e)
			}
		}
	}
	for _, e := range found {
		if e.held.Key == c.Key && e.held.Stamp().After(c.Stamp()) {
			return nil, fmt.Errorf("%q has taken its place: %w", e.held.Name, ErrOlder)
		}
	}
	return found, nil
}
