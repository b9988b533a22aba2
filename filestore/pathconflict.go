package filestore

import (
	"fmt"
	"io/fs"
	"iter"
	"strings"

	"broadside/certs"
)

// A providerPath is the path of a file or folder among a provider's files. The zero value
// stands for the root folder, which contains the files of all providers.
type providerPath struct{ provider, name string }

// parentFolders yields the folders that contain a file, outermost first.
func parentFolders(c *certs.Certificate) iter.Seq[providerPath] {
	return func(yield func(providerPath) bool) {
		for i := range len(c.Name) {
			if c.Name[i] == '/' && !yield(providerPath{c.Provider, c.Name[:i]}) {
				return
			}
		}
	}
}

// hasFile reports whether the entry has an intact file on disk. e may be nil.
func (e *entry) hasFile() bool { return e != nil && e.state == whole && !e.held.Withdrawn }

// countsAgainstQuota reports whether the entry's file takes up space that the quota
// limits. A damaged file does, and a catalogue does not.
func (e *entry) countsAgainstQuota() bool {
	return e.state != absent && !e.held.Withdrawn && !e.held.IsCatalogue()
}

// addToTotals adds an entry to the store's totals: the bytes held, the files in each
// folder and the set of damaged files. With a delta of -1 it subtracts the entry.
func (s *Store) addToTotals(e *entry, delta int) {
	if e.state == damaged {
		s.scrub.noteDamaged(e.held.FileID(), delta)
	}
	if e.countsAgainstQuota() {
		s.heldBytes += uint64(int64(delta) * int64(e.held.Size))
	}
	if !e.hasFile() {
		return
	}
	s.filesInFolder[providerPath{}] += delta
	for f := range parentFolders(e.held) {
		s.filesInFolder[f] += delta
		if s.filesInFolder[f] == 0 {
			delete(s.filesInFolder, f)
		}
	}
}

// commitPaths holds the names that one commit installs or withdraws, and the folders that
// contain them.
type commitPaths struct{ files, folders map[providerPath]bool }

// tryAdd adds c's path, and reports whether it did. It refuses a path that is a parent
// folder of one already added, or that lies below one. Two such paths must go in separate
// commits, because conflictingFiles sees only files that are installed.
func (p commitPaths) tryAdd(c *certs.Certificate) bool {
	file := providerPath{c.Provider, c.Name}
	for f := range parentFolders(c) {
		if p.files[f] {
			return false
		}
	}
	if p.folders[file] {
		return false
	}
	p.files[file] = true
	for f := range parentFolders(c) {
		p.folders[f] = true
	}
	return true
}

// removeSymlinks removes a symbolic link that is where one of c's parent folders must be.
// os.Root follows a link that stays inside the store, so c could otherwise overwrite the
// store's own files, such as the index.
func (d *disk) removeSymlinks(c *certs.Certificate) error {
	name := filePath(c)
	for i := len(dirFiles) + 1; i < len(name) && !c.IsCatalogue(); i++ {
		if name[i] != '/' {
			continue
		}
		if info, err := d.lstat(name[:i]); err != nil {
			return nil //nolint:nilerr // the path does not exist, so there is no link to follow
		} else if info.Mode()&fs.ModeSymlink != 0 {
			return d.root.Remove(name[:i])
		}
	}
	return nil
}

// conflictingFiles returns the files that must be removed before c can be installed. Those
// are a file that has the name of one of c's parent folders, and the files in a folder
// that has c's name.
//
// The publisher withdraws such files, but a device may receive c before the withdrawals.
// If a conflicting file is newer than c, then c is the one that was withdrawn, and the
// error is ErrOlder.
func (s *Store) conflictingFiles(c *certs.Certificate) ([]*entry, error) {
	if c.Withdrawn {
		return nil, nil
	}
	var found []*entry
	for f := range parentFolders(c) {
		if e := s.entries[certs.NewFileID(f.provider, f.name)]; e.hasFile() {
			found = append(found, e)
		}
	}
	if s.filesInFolder[providerPath{c.Provider, c.Name}] > 0 {
		for _, e := range s.entries {
			if e.hasFile() && e.held.Provider == c.Provider && strings.HasPrefix(e.held.Name, c.Name+"/") {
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
