package filestore

import (
	"cmp"
	"context"
	"slices"

	"broadside/certs"
)

const (
	statChecksPerStep = 100
	maxSuspects       = 1024
	// After Open, the scrub hashes the most recently changed files, within these limits.
	// They are the files that a power cut may have damaged, or that were edited while the
	// store was closed.
	maxRecent      = 100
	maxRecentBytes = 32e6
)

// A fileStamp is what a stat of a file and of its tree file shows. Its times are compared
// only with each other, so the clock does not need to be right.
type fileStamp struct {
	fingerprint int64 // the sum of both change times, so it differs if either file changes
	changed     int64 // the later of the two change times
}

// statFile returns the stamp of a stored copy. It fails if the file or its tree is
// missing, or if the file has the wrong type or size.
func (d *disk) statFile(stored storedCopy) (fileStamp, error) {
	info, err := d.lstat(filePath(stored.cert))
	if err != nil {
		return fileStamp{}, err
	}
	if !info.Mode().IsRegular() || uint64(info.Size()) != stored.cert.Size {
		return fileStamp{}, errMissingOrResized
	}
	stamp := fileStamp{fingerprint: changeTime(info), changed: changeTime(info)}
	if layout := certs.NewLayout(stored.cert.Size); hasTreeFile(&layout) {
		if info, err = d.lstat(treePath(stored.storageID)); err != nil {
			return fileStamp{}, err
		}
		stamp.fingerprint += changeTime(info)
		stamp.changed = max(stamp.changed, changeTime(info))
	}
	return stamp, nil
}

// recordFingerprints records the fingerprints of the files that a commit has installed,
// for later stat checks to compare with. The caller holds commitMu.
func (s *Store) recordFingerprints(steps []*commitStep) {
	for _, st := range steps {
		if !st.changedFile || st.version.Withdrawn {
			continue
		}
		// An error is ignored here, because the next stat check finds it again.
		stamp, _ := s.disk.statFile(storedCopy{cert: &st.version.Certificate, storageID: st.installedID})
		s.mu.Lock()
		s.entries[st.file].fingerprint = stamp.fingerprint
		s.mu.Unlock()
	}
}

// A recentFile is a file and the time of its last change, as Open found it.
type recentFile struct {
	storedCopy
	changed int64
}

// statCheckAtOpen is the only check that Open makes of an installed file. It records the
// file's fingerprint, and leaves every check that needs reading to the scrub.
func (s *Store) statCheckAtOpen(e *entry) {
	state := &s.scrub
	stamp, err := s.disk.statFile(e.storedCopy())
	switch {
	case err == nil:
		e.fingerprint = stamp.fingerprint
		i, _ := slices.BinarySearchFunc(state.recent, stamp.changed, func(f recentFile, t int64) int { return cmp.Compare(t, f.changed) })
		state.recent = slices.Insert(state.recent, i, recentFile{e.storedCopy(), stamp.changed})
		state.recent = state.recent[:min(len(state.recent), maxRecent)]
	case s.disk.missingOrResized(e.held):
		s.setPresence(e, damaged) // this is not saved, because every Open checks again
	default:
		state.statFailed = append(state.statFailed, e)
	}
}

// queueChecksFromOpen makes the scrub start with the files that Open could not stat, and
// with those that changed most recently.
func (sc *scrubber) queueChecksFromOpen() {
	sc.mu.Lock()
	recent := sc.scrub.recent
	sc.statQueue = sc.scrub.statFailed
	sc.scrub.recent = nil
	sc.scrub.statFailed = nil
	sc.mu.Unlock()
	left := uint64(maxRecentBytes)
	for _, f := range recent {
		if f.cert.Size <= left {
			left -= f.cert.Size
			sc.queueSuspect(f.storedCopy)
		}
	}
}

// statCheckNext checks the next statChecksPerStep files. After the last file, the next
// call starts again with all of them.
func (sc *scrubber) statCheckNext(ctx context.Context) {
	if len(sc.statQueue) == 0 {
		sc.statQueue = sc.allEntries()
	}
	for range min(statChecksPerStep, len(sc.statQueue)) {
		sc.statCheck(ctx, sc.statQueue[0])
		sc.statQueue = sc.statQueue[1:]
	}
}

// statCheck queues an entry's file for hashing if its fingerprint has changed. It starts a
// repair at once if the stat itself shows damage.
func (sc *scrubber) statCheck(ctx context.Context, e *entry) {
	sc.mu.Lock()
	stored := e.storedCopy()
	hasFile := e.hasFile()
	fingerprint := e.fingerprint
	sc.mu.Unlock()
	if !hasFile {
		return
	}
	stamp, err := sc.disk.statFile(stored)
	if isCorruption(err) {
		sc.repairAndReport(ctx, stored, err)
	}
	if err != nil || stamp.fingerprint == fingerprint || len(sc.suspects) >= maxSuspects {
		return
	}
	sc.mu.Lock()
	e.fingerprint = stamp.fingerprint
	sc.mu.Unlock()
	sc.openFiles.forget(stored.storageID)
	sc.queueSuspect(stored)
}

// queueSuspect queues a file to be hashed soon. Smaller files are hashed first.
func (sc *scrubber) queueSuspect(stored storedCopy) {
	sc.suspects = slices.DeleteFunc(sc.suspects, func(job hashJob) bool { return job.entry == stored.entry })
	i, _ := slices.BinarySearchFunc(sc.suspects, stored.cert.Size, func(job hashJob, size uint64) int { return cmp.Compare(job.blob.Size, size) })
	sc.suspects = slices.Insert(sc.suspects, i, hashJob{storedCopy: stored, blob: stored.cert.Blob()})
}
