package filestore

import (
	"maps"
	"slices"

	"broadside/certs"
)

// A ChangeReader reports which files have changed, independently of Store.Changes and of
// any other reader. It remembers each file at most once, so its memory is bounded by the
// number of files. It is safe for concurrent use.
type ChangeReader struct {
	store  *Store
	unread map[certs.FileID]struct{} // guarded by store.mu
}

// NewChangeReader returns a reader of the changes from now on. Close it when it is
// no longer read. It does no I/O.
func (s *Store) NewChangeReader() *ChangeReader {
	s.mu.Lock()
	defer s.mu.Unlock()
	r := &ChangeReader{store: s, unread: map[certs.FileID]struct{}{}}
	s.changes.readers = append(s.changes.readers, r)
	return r
}

// Changes returns the files that have been installed, removed, found damaged or left
// incomplete since the last call, sorted by id. It does no I/O. Only one caller can use
// it: every other caller needs its own [ChangeReader].
func (s *Store) Changes() []certs.FileID { return s.changes.builtIn.Changes() }

// Changes is like [Store.Changes], but returns the changes that this reader has not read.
func (r *ChangeReader) Changes() []certs.FileID {
	r.store.mu.Lock()
	defer r.store.mu.Unlock()
	if len(r.unread) == 0 {
		return nil
	}
	ids := slices.Collect(maps.Keys(r.unread))
	r.unread = map[certs.FileID]struct{}{}
	return sortIDs(ids)
}

// Close stops the reader from collecting changes.
func (r *ChangeReader) Close() {
	r.store.mu.Lock()
	defer r.store.mu.Unlock()
	feed := &r.store.changes
	feed.readers = slices.DeleteFunc(feed.readers, func(other *ChangeReader) bool { return other == r })
}

// A changeFeed passes each change to every reader. Store.mu guards it.
type changeFeed struct {
	readers []*ChangeReader
	builtIn *ChangeReader // the reader that Store.Changes uses
}

func (f *changeFeed) add(id certs.FileID) {
	for _, r := range f.readers {
		r.unread[id] = struct{}{}
	}
}

// retract removes a change from the readers that have not read it yet.
func (f *changeFeed) retract(id certs.FileID) {
	for _, r := range f.readers {
		delete(r.unread, id)
	}
}
