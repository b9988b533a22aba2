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

// maxInstalls bounds the files in one batch, and so the pages of the index that
// it holds in memory.
const maxInstalls = 256

// An Outcome tells what became of a complete version.
type Outcome struct {
	Certificate *certs.Certificate
	Err         error // nil if it was installed
}

// A step is what one commit does with one partial.
type step struct {
	*partial
	version   *certs.Signed // partial.cert when the commit began
	vector    []byte        // to be saved, if the version is not complete
	install   bool
	inPlace   bool   // only the certificate changes
	heldBody  bodyID // the entry's body once installed
	shows     bool   // a reader of the files folder can see the change
	displaced []*entry
	err       error
}

// A commit is one batch of work, planned under Store.mu and done outside it.
type commit struct {
	steps    []*step
	discards []*partial
	carried  []change // from Store.unsaved
	changes  []change
	outcomes []Outcome
	paths    paths
	rechecks []*partial // complete, but not all of it is known to be sound
	more     bool       // a complete version has to wait for this batch
}

// Commit makes all progress durable and installs the versions that are
// complete, at the cost of a few syncs however many there are.
//
// The order is what makes a power cut harmless: first the data is synced, then
// the index claims it, and only then is a file moved into view. Open repeats a
// move that the index claims.
func (s *Store) Commit() (all []Outcome, _ error) {
	for {
		outcomes, more, err := s.CommitBriefly()
		all = append(all, outcomes...)
		if !more || err != nil {
			return all, err
		}
	}
}

// CommitBriefly is Commit, but hashes only a few megabytes of a file that has to be
// checked again before it is installed. It reports whether there is more of that to do.
func (s *Store) CommitBriefly() (outcomes []Outcome, more bool, err error) {
	s.committing.Lock()
	outcomes, more, err = s.commit()
	s.committing.Unlock()
	if err == nil {
		err = s.sweep()
	}
	return outcomes, more, err
}

func (s *Store) commit() (outcomes []Outcome, rechecking bool, err error) {
	for more := true; more && err == nil; {
		s.fallBack()
		c := s.plan()
		if err = s.execute(c); err == nil {
			err = s.recheck(c)
		}
		outcomes, more, rechecking = append(outcomes, c.outcomes...), c.more, len(c.rechecks) > 0
	}
	return outcomes, rechecking, err
}

func (s *Store) execute(c *commit) error {
	err := s.disk.syncParts(c.steps)
	if err == nil {
		err = s.index.commit(append(slices.Clone(c.carried), c.changes...))
	}
	if err != nil {
		s.abandon(c)
		s.fallBack()
		return fmt.Errorf("save to the store: %w", err)
	}
	err = s.disk.place(c.steps)
	for _, p := range c.discards {
		s.disk.discard(p)
	}
	for _, old := range s.conclude(c) {
		s.bodies.forget(old)
		s.disk.removeBody(old)
	}
	s.noteInstalled(c.steps)
	for _, st := range c.steps {
		for _, other := range st.displaced {
			s.tell(other.held, false)
		}
		if st.shows {
			s.tell(&st.version.Certificate, !st.version.Withdrawn)
		}
	}
	return err
}

func (s *Store) plan() *commit {
	s.mu.Lock()
	defer s.mu.Unlock()
	c := &commit{carried: s.unsaved, paths: paths{map[folder]bool{}, map[folder]bool{}}}
	touched := slices.Collect(maps.Keys(s.touched))
	s.unsaved, s.touched = nil, map[*partial]struct{}{}
	// Older first, so that the newer wins where two concern one path.
	slices.SortFunc(touched, olderFirst)
	for _, p := range touched {
		switch {
		case p.done && p.fate == nil:
		case p.done:
			c.discards = append(c.discards, p)
			if p.saved != nil {
				c.changes = append(c.changes, change{bucket: bucketPartials, key: p.body[:]})
			}
		case p.installable():
			if !p.queued {
				p.queued, s.ready = true, append(s.ready, p)
			}
		case p.complete() && p.form == certs.Plain:
			c.rechecks, s.touched[p] = append(c.rechecks, p), struct{}{}
			if !bytes.Equal(p.saved, p.progress()) {
				c.checkpoint(p)
			}
		case p.bytes > 0 || p.saved != nil:
			c.checkpoint(p)
		}
	}
	s.planReady(c)
	return c
}

// planReady takes one batch off the queue, and does not visit the rest.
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
		} else if !p.done { // it has lost blocks while it waited
			s.touched[p], c.more = struct{}{}, true
		}
	}
}

func (c *commit) checkpoint(p *partial) {
	st := &step{partial: p, version: p.cert, vector: p.progress()}
	c.steps = append(c.steps, st)
	c.changes = append(c.changes, partialChange(p, st.vector))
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
	if e.installing || !c.paths.claim(cert) {
		s.touched[p], c.more = struct{}{}, true
		return
	}
	st := &step{partial: p, version: p.cert, install: true, inPlace: p.reuse, heldBody: p.body}
	err := errors.Join(s.trust.CheckKey(cert), e.admits(cert))
	if err == nil && p.reuse && !e.holdsContent(cert) {
		err = errors.New("the content was replaced or damaged meanwhile")
	}
	if err == nil && slices.ContainsFunc(e.partials, func(later *partial) bool {
		return later.reuse && later.cert.Key == cert.Key && later.cert.Version > cert.Version
	}) {
		err = ErrOlder // it would replace the content that the later one goes back to
	}
	if err == nil {
		st.displaced, err = s.inTheWay(cert)
	}
	if err != nil {
		s.finish(p, err)
		c.outcomes = append(c.outcomes, Outcome{Certificate: cert, Err: err})
		return
	}
	if p.reuse {
		st.heldBody = e.body
	}
	e.installing = true
	if e.slot == 0 {
		s.lastSlot++
		e.slot = s.lastSlot
	}
	for _, other := range st.displaced {
		c.changes = append(c.changes, fileChange(other.slot, other.held, other.body, absent))
	}
	c.steps = append(c.steps, st)
	c.changes = append(c.changes, fileChange(e.slot, cert, st.heldBody, whole), proofChange(e.slot, p.cert))
	if p.saved != nil {
		c.changes = append(c.changes, change{bucket: bucketPartials, key: p.body[:]})
	}
}

// abandon puts a failed commit's work back for the next.
func (s *Store) abandon(c *commit) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.unsaved = append(c.carried, s.unsaved...)
	for _, p := range c.discards {
		s.touched[p] = struct{}{}
	}
	for _, st := range c.steps {
		if st.install {
			e := s.entries[st.file]
			e.installing = false
			for _, p := range e.partials {
				s.mayDecode(p)
			}
		}
		s.touched[st.partial] = struct{}{}
		if st.err != nil && !st.done {
			s.finish(st.partial, st.err)
		}
	}
}

// conclude brings memory into line with the disk, and returns the bodies that
// were replaced.
func (s *Store) conclude(c *commit) (replaced []bodyID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	keeping := false
	for _, st := range c.steps {
		if !st.install {
			st.saved = st.vector
			continue
		}
		// A copy, so that the proof does not stay in memory.
		e, cert := s.entries[st.file], st.version.Certificate
		if e.held != nil && e.body != st.heldBody {
			replaced = append(replaced, e.body)
		}
		st.shows = st.err == nil && !st.inPlace && (!cert.Withdrawn || e.occupies())
		if !s.limits.want(&cert) {
			s.spares = nil
		}
		s.count(e, -1)
		e.held, e.body, e.presence, e.installing = &cert, st.heldBody, whole, false
		s.count(e, +1)
		if cert.IsCatalogue() {
			s.unswept[cert.Provider] = true
		}
		for _, other := range st.displaced {
			s.setPresence(other, absent)
		}
		if st.err != nil {
			s.unsaved = append(s.unsaved, s.setPresence(e, damaged))
		}
		if st.err == nil && st.cert != st.version {
			// A later certificate of the same content came during the commit.
			st.reuse, st.saved, c.more = true, nil, true
			s.touched[st.partial] = struct{}{}
			s.changes.add(st.file)
		} else {
			s.finish(st.partial, st.err)
		}
		for _, p := range slices.Clone(e.partials) {
			switch c := &p.cert.Certificate; {
			case e.keeps(p):
				keeping = true
			case e.admits(c) != nil || c.Key != cert.Key && s.trust.CheckKey(c) != nil:
				s.finish(p, ErrOlder)
			default:
				s.mayDecode(p) // its base may have come
			}
		}
		c.outcomes = append(c.outcomes, Outcome{Certificate: e.held, Err: st.err})
	}
	if keeping {
		s.trimKept()
	}
	return replaced
}
