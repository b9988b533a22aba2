package filestore

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"

	"broadside/certs"
)

// maxInstalls limits the files in one batch. That also limits the pages of the index that
// a batch holds in memory.
const maxInstalls = 256

// An Outcome is the result of trying to install a complete version.
type Outcome struct {
	Certificate *certs.Certificate
	Err         error // nil if it was installed
}

// A commitStep is what one commit does with one partial: it either saves the partial's
// progress or installs it.
type commitStep struct {
	*partial
	version     *certs.Signed // the value of partial.cert when the commit began
	progress    []byte        // the progress to save, if the step does not install
	install     bool
	certOnly    bool      // the content is already installed, so only the certificate changes
	installedID storageID // the entry's storageID after the install
	changedFile bool      // the step has created, replaced or removed a file
	displaced   []*entry  // the conflicting files that the install removes
	err         error
}

// A commit is one batch of work. It is planned with Store.mu held, and executed without
// it.
type commit struct {
	steps         []*commitStep
	discards      []*partial
	unsavedWrites []indexWrite // the index writes taken from Store.unsavedWrites
	writes        []indexWrite // the index writes that this batch adds
	outcomes      []Outcome
	paths         commitPaths
	rechecks      []*partial // complete partials that have blocks to hash again
	more          bool       // another batch must follow this one
}

// Commit makes all progress durable and installs the versions that are complete. It needs
// only a few syncs, however many versions there are.
//
// The order of the steps makes a power cut harmless. First the data is synced, then the
// index records it, and only then is a file moved into the files folder. Open finishes any
// move that the index has recorded.
func (s *Store) Commit() (all []Outcome, _ error) {
	for {
		outcomes, more, err := s.CommitBriefly()
		all = append(all, outcomes...)
		if !more || err != nil {
			return all, err
		}
	}
}

// CommitBriefly is like Commit, but limits the time that it takes. If a file must be
// hashed again before it is installed, one call hashes only a few megabytes of it. more
// reports whether such hashing is left for another call.
func (s *Store) CommitBriefly() (outcomes []Outcome, more bool, err error) {
	s.commitMu.Lock()
	outcomes, more, err = s.commit()
	s.commitMu.Unlock()
	if err == nil {
		err = s.purgeOldKeyFiles()
	}
	return outcomes, more, err
}

// commit runs batches until none is left. The caller holds commitMu.
func (s *Store) commit() (outcomes []Outcome, rechecking bool, err error) {
	for more := true; more && err == nil; {
		s.rollBackAfterSyncFailure()
		c := s.plan()
		if err = s.execute(c); err == nil {
			err = s.recheck(c)
		}
		outcomes = append(outcomes, c.outcomes...)
		more = c.more
		rechecking = len(c.rechecks) > 0
	}
	return outcomes, rechecking, err
}

func (s *Store) execute(c *commit) error {
	err := s.disk.syncIncomingFiles(c.steps)
	if err == nil {
		err = s.index.commit(append(slices.Clone(c.unsavedWrites), c.writes...))
	}
	if err != nil {
		s.requeue(c)
		s.rollBackAfterSyncFailure()
		return fmt.Errorf("save to the store: %w", err)
	}
	err = s.disk.moveIntoPlace(c.steps)
	for _, p := range c.discards {
		s.disk.discard(p)
	}
	replaced := s.updateMemory(c)
	for _, old := range replaced {
		s.openFiles.forget(old)
		s.disk.removeIncomingAndTree(old)
	}
	s.recordFingerprints(c.steps)
	for _, st := range c.steps {
		for _, other := range st.displaced {
			s.notifyWatcher(other.held, false)
		}
		if st.changedFile {
			s.notifyWatcher(&st.version.Certificate, !st.version.Withdrawn)
		}
	}
	return err
}

func (s *Store) plan() *commit {
	s.mu.Lock()
	defer s.mu.Unlock()
	c := &commit{unsavedWrites: s.unsavedWrites, paths: commitPaths{files: map[providerPath]bool{}, folders: map[providerPath]bool{}}}
	dirty := slices.Collect(maps.Keys(s.dirtyPartials))
	s.unsavedWrites = nil
	s.dirtyPartials = map[*partial]struct{}{}
	// Older versions go first, so that the newer one wins if two have the same path.
	slices.SortFunc(dirty, olderFirst)
	for _, p := range dirty {
		switch {
		case p.done && p.abandonErr == nil: // it is installed, so nothing is left to do
		case p.done:
			c.discards = append(c.discards, p)
			if p.savedProgress != nil {
				c.writes = append(c.writes, indexWrite{bucket: bucketPartials, key: p.storageID[:]})
			}
		case p.installable():
			if !p.queued {
				p.queued = true
				s.ready = append(s.ready, p)
			}
		case p.complete() && p.form == certs.Plain:
			c.rechecks = append(c.rechecks, p)
			s.dirtyPartials[p] = struct{}{}
			if !bytes.Equal(p.savedProgress, p.marshalProgress()) {
				c.checkpoint(p)
			}
		case p.bytes > 0 || p.savedProgress != nil:
			c.checkpoint(p)
		}
	}
	s.planReady(c)
	return c
}

// planReady plans the installs of one batch from Store.ready. It does not visit the rest
// of that queue, which may be long.
func (s *Store) planReady(c *commit) {
	batch := s.ready[:min(len(s.ready), maxInstalls)]
	s.ready = s.ready[len(batch):]
	if len(s.ready) == 0 {
		s.ready = nil
	}
	c.more = len(s.ready) > 0
	for _, p := range batch {
		p.queued = false
		if p.installable() {
			s.planInstall(c, p)
		} else if !p.done { // it lost blocks while it was in the queue
			s.deferToNextBatch(c, p)
		}
	}
}

// deferToNextBatch leaves p for the batch after c, and makes sure that there is one.
func (s *Store) deferToNextBatch(c *commit, p *partial) {
	s.dirtyPartials[p] = struct{}{}
	c.more = true
}

// checkpoint adds a step that saves p's progress.
func (c *commit) checkpoint(p *partial) {
	st := &commitStep{partial: p, version: p.cert, progress: p.marshalProgress()}
	c.steps = append(c.steps, st)
	c.writes = append(c.writes, partialIndexWrite(p, st.progress))
}

func olderFirst(a, b *partial) int {
	return cmp.Or(
		cmp.Compare(a.cert.Version, b.cert.Version),
		bytes.Compare(a.file[:], b.file[:]),
		bytes.Compare(a.cert.SHA256[:], b.cert.SHA256[:]),
	)
}

func (s *Store) planInstall(c *commit, p *partial) {
	e, cert := s.entries[p.file], &p.cert.Certificate
	if e.installing {
		s.deferToNextBatch(c, p)
		return
	}
	added := c.paths.tryAdd(cert)
	if !added {
		s.deferToNextBatch(c, p)
		return
	}
	st := &commitStep{partial: p, version: p.cert, install: true, certOnly: p.reusesContent, installedID: p.storageID}
	err := errors.Join(s.trust.CheckKey(cert), e.checkReplaceableBy(cert))
	if err == nil && p.reusesContent && !e.holdsContent(cert) {
		err = errors.New("the content was replaced or damaged meanwhile")
	}
	if err == nil && slices.ContainsFunc(e.partials, func(later *partial) bool {
		return later.reusesContent && later.cert.Key == cert.Key && later.cert.Version > cert.Version
	}) {
		// A later version reuses the installed content, which this one would overwrite.
		err = ErrOlder
	}
	if err == nil {
		st.displaced, err = s.conflictingFiles(cert)
	}
	if err != nil {
		s.endPartial(p, err)
		c.outcomes = append(c.outcomes, Outcome{Certificate: cert, Err: err})
		return
	}
	if p.reusesContent {
		st.installedID = e.storageID
	}
	e.installing = true
	if e.slot == 0 {
		s.lastSlot++
		e.slot = s.lastSlot
	}
	for _, other := range st.displaced {
		c.writes = append(c.writes, fileIndexWrite(other.slot, other.held, other.storageID, absent))
	}
	c.steps = append(c.steps, st)
	c.writes = append(c.writes, fileIndexWrite(e.slot, cert, st.installedID, whole), proofIndexWrite(e.slot, p.cert))
	if p.savedProgress != nil {
		c.writes = append(c.writes, indexWrite{bucket: bucketPartials, key: p.storageID[:]})
	}
}

// requeue puts the work of a failed commit back, for the next commit to do.
func (s *Store) requeue(c *commit) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.unsavedWrites = append(c.unsavedWrites, s.unsavedWrites...)
	for _, p := range c.discards {
		s.dirtyPartials[p] = struct{}{}
	}
	for _, st := range c.steps {
		if st.install {
			e := s.entries[st.file]
			e.installing = false
			for _, p := range e.partials {
				s.queueForDecoding(p)
			}
		}
		s.dirtyPartials[st.partial] = struct{}{}
		if st.err != nil && !st.done {
			s.endPartial(st.partial, st.err)
		}
	}
}

// updateMemory updates the entries and partials to match what the commit has written. It
// returns the storage ids of the files that were replaced.
func (s *Store) updateMemory(c *commit) (replaced []storageID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	keptAnEncoding := false
	for _, st := range c.steps {
		if !st.install {
			st.savedProgress = st.progress
			continue
		}
		// The certificate is copied, so that its proof does not stay in memory.
		e, cert := s.entries[st.file], st.version.Certificate
		if e.held != nil && e.storageID != st.installedID {
			replaced = append(replaced, e.storageID)
		}
		st.changedFile = st.err == nil && !st.certOnly && (!cert.Withdrawn || e.countsAgainstQuota())
		if !s.limits.want(&cert) {
			s.unwantedCache = nil
		}
		s.addToTotals(e, -1)
		e.held = &cert
		e.storageID = st.installedID
		e.state = whole
		e.installing = false
		s.addToTotals(e, +1)
		if cert.IsCatalogue() {
			s.needsPurge[cert.Provider] = true
		}
		for _, other := range st.displaced {
			s.setState(other, absent)
		}
		if st.err != nil {
			s.unsavedWrites = append(s.unsavedWrites, s.setState(e, damaged))
		}
		if st.err == nil && st.cert != st.version {
			// A later certificate for the same content arrived during the commit. The next
			// batch installs that certificate.
			st.reusesContent = true
			st.savedProgress = nil
			s.deferToNextBatch(c, st.partial)
			s.changes.add(st.file)
		} else {
			s.endPartial(st.partial, st.err)
		}
		for _, p := range slices.Clone(e.partials) {
			other := &p.cert.Certificate
			switch {
			case e.keepsEncoding(p):
				keptAnEncoding = true
			case e.checkReplaceableBy(other) != nil || other.Key != cert.Key && s.trust.CheckKey(other) != nil:
				s.endPartial(p, ErrOlder)
			default:
				s.queueForDecoding(p) // the new file may be the base that this patch needs
			}
		}
		c.outcomes = append(c.outcomes, Outcome{Certificate: e.held, Err: st.err})
	}
	if keptAnEncoding {
		s.trimKeptEncodings()
	}
	return replaced
}
