package filestore

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"broadside/certs"
)

// ErrRemoved is the fate of a version that was removed while it was arriving.
var ErrRemoved = errors.New("removed from the store")

// Freed is what Remove took away.
type Freed struct {
	Files int    // that were in the files folder
	Bytes uint64 // of those, and of partial files
}

// Remove deletes the files that match, complete or not, and commits. Their
// certificates stay, so that no older version is accepted if they are wanted
// again. match must not call the store.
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

// remove calls choose under mu, with the disk's free space.
//
// A file goes before the index says so, which works on a full disk too. After a
// power cut between the two, Open finds it missing.
func (s *Store) remove(choose func(free uint64) ([]*entry, []*partial)) (freed Freed, err error) {
	s.committing.Lock()
	defer s.committing.Unlock()
	free := s.disk.free()
	s.mu.Lock()
	files, partials := choose(free)
	for _, e := range files {
		for _, p := range e.partials {
			if e.keeps(p) {
				partials = append(partials, p)
			}
		}
	}
	for _, p := range partials {
		if !p.done {
			freed.Bytes += p.bytes
			s.finish(p, ErrRemoved)
		}
	}
	s.mu.Unlock()

	for _, p := range partials {
		s.disk.discard(p)
	}
	dirs := map[string]bool{}
	removed, err := s.removeFiles(files, dirs)
	err = errors.Join(err, s.disk.sync(nil, slices.Collect(maps.Keys(dirs))))
	for _, c := range removed { // only now, or a power cut could take back what was told
		freed.Files, freed.Bytes = freed.Files+1, freed.Bytes+c.Size
		s.tell(c, false)
	}
	_, _, commitErr := s.commit()
	return freed, errors.Join(err, commitErr)
}

// removeFiles returns those that were in the files folder.
func (s *Store) removeFiles(files []*entry, dirs map[string]bool) (removed []*certs.Certificate, _ error) {
	for _, e := range files {
		if seen, err := s.removeFile(e, dirs); err != nil {
			return removed, fmt.Errorf("remove %s: %w", filePath(e.held), err)
		} else if seen {
			removed = append(removed, e.held)
		}
	}
	return removed, nil
}

// removeFile needs committing, which keeps e.held and e.body as they are.
func (s *Store) removeFile(e *entry, dirs map[string]bool) (seen bool, _ error) {
	s.mu.Lock()
	before, seen := e.presence, e.occupies()
	if before == absent {
		s.mu.Unlock()
		return false, nil
	}
	gone := s.setPresence(e, absent) // first, or a reader would take it for damage
	s.mu.Unlock()
	err := s.disk.withdraw(filePath(e.held), dirs)
	s.mu.Lock()
	if err != nil {
		gone = s.setPresence(e, before)
	}
	s.unsaved = append(s.unsaved, gone)
	s.mu.Unlock()
	if err != nil {
		return false, err
	}
	s.bodies.forget(e.body)
	s.disk.removeBody(e.body)
	return seen, nil
}

// Watch has see called each time that a file in the files folder gets new content
// or, with present false, is withdrawn or removed. Calls come one at a time and
// in order; see must return at once, and may not commit or remove.
func (s *Store) Watch(see func(c *certs.Certificate, present bool)) {
	s.committing.Lock()
	defer s.committing.Unlock()
	s.watcher = see
}

func (s *Store) tell(c *certs.Certificate, present bool) {
	if s.watcher != nil && !c.IsCatalogue() {
		s.watcher(c, present)
	}
}
