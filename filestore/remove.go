package filestore

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"broadside/certs"
)

// ErrRemoved means that a version is no longer wanted. Either it was removed while it was
// arriving, or Begin refused it because Limits.Wanted rejects its file.
var ErrRemoved = errors.New("removed from the store")

// Freed describes what Remove deleted.
type Freed struct {
	Files int    // how many files were deleted from the files folder
	Bytes uint64 // the size of those files and of the deleted partials
}

// Remove deletes the files that match, complete or not, and commits. Their certificates
// are kept, so that no older version is accepted if the files are wanted again. match must
// not call the store.
func (s *Store) Remove(match func(provider, name string) bool) (Freed, error) {
	return s.remove(func(uint64) (files []*entry, partials []*partial) {
		for _, e := range s.entries {
			if e.held != nil && !e.held.Withdrawn && match(e.held.Provider, e.held.Name) {
				files = append(files, e)
			}
			for _, p := range e.partials {
				if match(p.cert.Provider, p.cert.Name) {
					partials = append(partials, p)
				}
			}
		}
		return files, partials
	})
}

// remove deletes the files and partials that choose returns, and commits. It calls choose
// with mu held, and passes it the free bytes on the disk.
//
// A file is deleted before the index records that, so that removal also works on a full
// disk. After a power cut between the two steps, Open finds the file missing.
func (s *Store) remove(choose func(free uint64) ([]*entry, []*partial)) (freed Freed, err error) {
	s.commitMu.Lock()
	defer s.commitMu.Unlock()
	free := s.disk.freeBytes()
	s.mu.Lock()
	files, partials := choose(free)
	for _, e := range files {
		for _, p := range e.partials {
			if e.keepsEncoding(p) {
				partials = append(partials, p)
			}
		}
	}
	for _, p := range partials {
		if !p.done {
			freed.Bytes += p.bytes
			s.endPartial(p, ErrRemoved)
		}
	}
	s.mu.Unlock()

	for _, p := range partials {
		s.disk.discard(p)
	}
	dirs := map[string]bool{}
	removed, err := s.removeFiles(files, dirs)
	err = errors.Join(err, s.disk.sync(nil, slices.Collect(maps.Keys(dirs))))
	// The watcher is notified only after the sync, so that a power cut cannot undo a
	// removal that has been reported.
	for _, c := range removed {
		freed.Files++
		freed.Bytes += c.Size
		s.notifyWatcher(c, false)
	}
	_, _, commitErr := s.commit()
	return freed, errors.Join(err, commitErr)
}

// removeFiles removes the entries' files, and returns the certificates of those that were
// in the files folder.
func (s *Store) removeFiles(files []*entry, dirs map[string]bool) (removed []*certs.Certificate, _ error) {
	for _, e := range files {
		wasInFiles, err := s.removeFile(e, dirs)
		if err != nil {
			return removed, fmt.Errorf("remove %s: %w", filePath(e.held), err)
		}
		if wasInFiles {
			removed = append(removed, e.held)
		}
	}
	return removed, nil
}

// removeFile removes an entry's file, and reports whether it was in the files folder. The
// caller holds commitMu, which keeps e.held and e.storageID from changing.
func (s *Store) removeFile(e *entry, dirs map[string]bool) (wasInFiles bool, _ error) {
	s.mu.Lock()
	before := e.state
	wasInFiles = e.countsAgainstQuota()
	if before == absent {
		s.mu.Unlock()
		return false, nil
	}
	// The entry is marked first. Otherwise a reader would report the missing file as damage.
	update := s.setState(e, absent)
	s.mu.Unlock()
	err := s.disk.removeAndPrune(filePath(e.held), dirs)
	s.mu.Lock()
	if err != nil {
		update = s.setState(e, before)
	}
	s.unsavedWrites = append(s.unsavedWrites, update)
	s.mu.Unlock()
	if err != nil {
		return false, err
	}
	s.openFiles.forget(e.storageID)
	s.disk.removeIncomingAndTree(e.storageID)
	return wasInFiles, nil
}

// Watch sets the function that is called whenever a file in the files folder changes.
// present is true if the file has new content, and false if it was withdrawn or removed.
// Calls come one at a time and in order.
//
// onChange is called while the store holds its commit lock, so it must not wait for
// anything: it must not log, do I/O or block on a channel. Every commit is delayed until
// it returns. It must not call a method that commits or removes files, because that would
// deadlock.
func (s *Store) Watch(onChange func(c *certs.Certificate, present bool)) {
	s.commitMu.Lock()
	defer s.commitMu.Unlock()
	s.watcher = onChange
}

// notifyWatcher calls the function that was given to Watch. The caller holds commitMu.
func (s *Store) notifyWatcher(c *certs.Certificate, present bool) {
	if s.watcher != nil && !c.IsCatalogue() {
		s.watcher(c, present)
	}
}
