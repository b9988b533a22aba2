package filestore

import (
	"cmp"
	"context"
	"slices"

	"broadside/certs"
)

const (
	statChecksPerStep = 100
	maxChangedFiles   = 1024
	// After Open, the scrub hashes the most recently changed files, within these limits.
	// They are the files that a power cut may have damaged, or that were edited while the
	// store was closed.
	maxRecent      = 100
	maxRecentBytes = 32e6
)

// A statTimes holds the change times of a file and of its tree file. They are compared
// only with each other, so the clock does not need to be right.
type statTimes struct {
	fingerprint int64 // the sum of both change times, so it differs if either file changes
	changed     int64 // the later of the two change times
}

// statFile returns the change times of a stored copy. It fails if the file or its tree is
// missing, or if the file has the wrong type or size.
func (d *disk) statFile(stored storedCopy) (statTimes, error) {
	info, err := d.lstat(filePath(stored.cert))
	if err != nil {
		return statTimes{}, err
	}
	if !info.Mode().IsRegular() || uint64(info.Size()) != stored.cert.Size {
		return statTimes{}, errMissingOrResized
	}
	times := statTimes{fingerprint: changeTime(info), changed: changeTime(info)}
	if layout := certs.NewLayout(stored.cert.Size); hasTreeFile(&layout) {
		if info, err = d.lstat(treePath(stored.storageID)); err != nil {
			return statTimes{}, err
		}
		times.fingerprint += changeTime(info)
		times.changed = max(times.changed, changeTime(info))
	}
	return times, nil
}

// recordFingerprints records the fingerprints of the files that a commit has installed,
// for later stat checks to compare with. The caller holds commitMu.
func (s *Store) recordFingerprints(steps []*commitStep) {
	for _, st := range steps {
		if !st.changedFile || st.version.Withdrawn {
			continue
		}
		// An error is ignored here, because the next stat check finds it again.
		times, _ := s.disk.statFile(storedCopy{cert: &st.version.Certificate, storageID: st.installedID})
		s.mu.Lock()
		s.entries[st.file].fingerprint = times.fingerprint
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
	times, err := s.disk.statFile(e.storedCopy())
	switch {
	case err == nil:
		e.fingerprint = times.fingerprint
		i, _ := slices.BinarySearchFunc(state.recent, times.changed, func(f recentFile, t int64) int { return cmp.Compare(t, f.changed) })
		state.recent = slices.Insert(state.recent, i, recentFile{e.storedCopy(), times.changed})
		state.recent = state.recent[:min(len(state.recent), maxRecent)]
	case s.disk.missingOrResized(e.held):
		s.setState(e, damaged) // this is not saved, because every Open checks again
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
			sc.queueChangedFile(f.storedCopy)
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
	times, err := sc.disk.statFile(stored)
	if isDamage(err) {
		sc.repairAndReport(ctx, stored, err)
	}
	if err != nil || times.fingerprint == fingerprint || len(sc.changedFiles) >= maxChangedFiles {
		return
	}
	sc.mu.Lock()
	e.fingerprint = times.fingerprint
	sc.mu.Unlock()
	sc.openFiles.forget(stored.storageID)
	sc.queueChangedFile(stored)
}

// queueChangedFile queues a file to be hashed soon. Smaller files are hashed first.
func (sc *scrubber) queueChangedFile(stored storedCopy) {
	sc.changedFiles = slices.DeleteFunc(sc.changedFiles, func(job hashJob) bool { return job.entry == stored.entry })
	i, _ := slices.BinarySearchFunc(sc.changedFiles, stored.cert.Size, func(job hashJob, size uint64) int { return cmp.Compare(job.blob.Size, size) })
	sc.changedFiles = slices.Insert(sc.changedFiles, i, hashJob{storedCopy: stored, blob: stored.cert.Blob()})
}
