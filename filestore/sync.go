package filestore

import (
	"bytes"
	"maps"
	"os"
	"runtime"
	"slices"

	"broadside/internal/base/osfile"
)

// maxSingleSyncs is the largest number of files and folders that are synced one by one.
// Each sync flushes the SD card, so for more than this the whole file system is
// synced once.
const maxSingleSyncs = 6

// sync makes files and folders durable. It skips a folder that no longer exists.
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
		return nil // Windows cannot sync a folder
	}
	for _, name := range dirs {
		if err := d.withFile(name, os.O_RDONLY, (*os.File).Sync); err != nil && !isNotExist(err) {
			return err
		}
	}
	return nil
}

// dropCache removes files from the kernel's page cache, so that they are read from the
// disk again. This is needed after a failed sync: the kernel keeps the pages that it could
// not write, marks them as clean, and lets the next sync succeed.
func (d *disk) dropCache(files ...string) {
	for _, name := range files {
		// The error is ignored, because a file that cannot be opened cannot be read from
		// the cache either.
		_ = d.withFile(name, os.O_RDONLY, func(f *os.File) error {
			defer osfile.DropCache(f)
			return f.Sync()
		})
	}
}

// rollBackAfterSyncFailure resets every partial to the progress that is saved in the
// index, if a sync has failed. All partials are affected, because a sync of the file
// system does not say which data it lost, and reports the failure only once. The caller
// holds commitMu.
func (s *Store) rollBackAfterSyncFailure() {
	cause := s.disk.syncFailed.Swap(nil)
	if cause == nil {
		return
	}
	for _, p := range s.unsynced() {
		s.rollBackPartial(p, *cause)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for p := range s.quotaPartials {
		s.queueForDecoding(p) // the file that was decoded from p may have been lost
	}
}

// rollBackPartial resets p to its saved progress, or abandons it if none was saved. It
// locks out writers, because a page that is written during dropCache stays in the cache.
func (s *Store) rollBackPartial(p *partial, cause error) {
	p.fileMu.Lock()
	defer p.fileMu.Unlock()
	if p.savedProgress != nil { // mu is not needed, because only a commit changes this field
		s.disk.dropCache(partialPaths(p)...)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case p.done:
	case p.savedProgress == nil:
		s.endPartial(p, cause)
	default:
		p.restoreProgress(p.savedProgress)
		p.failWriters(cause)
		s.changes.add(p.file)
	}
}

// unsynced returns the partials that may have been written since their last commit.
func (s *Store) unsynced() []*partial {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.DeleteFunc(slices.Concat(slices.Collect(maps.Values(s.partialsByBlob))...), func(p *partial) bool {
		return p.reusesContent || p.users == 0 && p.savedProgress != nil && bytes.Equal(p.savedProgress, p.marshalProgress())
	})
}
