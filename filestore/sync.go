package filestore

import (
	"bytes"
	"maps"
	"os"
	"runtime"
	"slices"

	"broadside/internal/base/osfile"
)

// maxSingleSyncs is the most files and folders that are synced one by one.
// Each costs a flush of the card, so for more the whole file system is synced.
const maxSingleSyncs = 6

// sync makes files and folders durable. A folder that has been removed since
// it was listed is passed over.
func (d *disk) sync(files, dirs []string) (err error) {
	defer func() {
		if err != nil {
			d.syncFailed.Store(new(err))
		}
	}()
	if len(files)+len(dirs) > maxSingleSyncs && osfile.CanSyncFS {
		return osfile.SyncFS(d.lock)
	}
	for _, name := range files {
		if err := d.withFile(name, os.O_WRONLY, (*os.File).Sync); err != nil {
			return err
		}
	}
	if runtime.GOOS == "windows" {
		return nil // it cannot sync a folder
	}
	for _, name := range dirs {
		if err := d.withFile(name, os.O_RDONLY, (*os.File).Sync); err != nil && !isAbsent(err) {
			return err
		}
	}
	return nil
}

// dropCache has files read from the disk again. After a failed sync the kernel keeps
// pages that it could not write, calls them clean, and lets the next sync succeed.
func (d *disk) dropCache(files ...string) {
	for _, name := range files {
		_ = d.withFile(name, os.O_RDONLY, func(f *os.File) error { // one that will not open is not read either
			defer osfile.DropCache(f)
			return f.Sync()
		})
	}
}

// fallBack takes all progress back to the index's if a sync has failed. That goes for
// every part, since a sync of the file system does not say whose data it has lost, and
// says it only once. The caller holds committing.
func (s *Store) fallBack() {
	cause := s.disk.syncFailed.Swap(nil)
	if cause == nil {
		return
	}
	for _, p := range s.unsynced() {
		s.takeBack(p, *cause)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for p := range s.arriving {
		s.mayDecode(p) // what it gave may have gone
	}
}

// takeBack keeps writers out, since a page that is written meanwhile stays in the cache.
func (s *Store) takeBack(p *partial, cause error) {
	p.io.Lock()
	defer p.io.Unlock()
	if p.saved != nil { // only a commit changes it
		s.disk.dropCache(partFiles(p)...)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case p.done:
	case p.saved == nil:
		s.finish(p, cause)
	default:
		p.restore(p.saved)
		p.fail(cause)
		s.changes.add(p.file)
	}
}

// unsynced returns the partials that may have been written since their last commit.
func (s *Store) unsynced() []*partial {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.DeleteFunc(slices.Concat(slices.Collect(maps.Values(s.parts))...), func(p *partial) bool {
		return p.reuse || p.users == 0 && p.saved != nil && bytes.Equal(p.saved, p.progress())
	})
}
