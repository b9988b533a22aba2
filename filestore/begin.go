package filestore

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"broadside/certs"
)

// maxIdlePartials is how many interrupted downloads of one file are kept when another one
// begins. Those with the most bytes are kept, and not the newest, because no device in
// range may be able to supply the rest of the newest.
const maxIdlePartials = 1

// Begin starts or resumes receiving a version. The certificate must be trusted, the
// version must be newer than the held one, and it must fit within the Limits. Begin may
// verify a signature, and may remove files to make room. An empty file, a withdrawal, and
// content that the store already holds under another certificate are complete at once.
//
// It refuses a version with an error from [certs.Trust.Check], or with ErrHeld, ErrOlder
// or ErrNoRoom. It returns ErrRemoved for a file that Limits.Wanted rejects.
func (s *Store) Begin(c *certs.Signed) (*Incoming, error) { return s.BeginForm(c, certs.Plain) }

// BeginForm is like Begin, but receives any form of the version. Once an encoding is
// complete, Decode must be called to make the file from it.
//
// If the store already has the content, it accepts an encoding only in order to share it
// with other devices. In that case ErrHeld means that it has the encoding too, and
// ErrNoRoom means that it has no room to keep the encoding.
func (s *Store) BeginForm(c *certs.Signed, form certs.Form) (*Incoming, error) {
	if err := s.trust.Check(c); err != nil {
		return nil, err
	}
	if form >= c.Forms() {
		return nil, fmt.Errorf("the certificate has no form %d", form)
	}
	if err := s.disk.removeSymlinks(&c.Certificate); err != nil {
		return nil, err
	}
	in, shareOnly, err := s.begin(c, form)
	if !errors.Is(err, ErrNoRoom) || shareOnly {
		return in, err
	}
	evicted, evictErr := s.makeRoom(&c.Certificate, func() uint64 { return s.bytesNeeded(&c.Certificate, form) })
	if !evicted || evictErr != nil {
		return nil, errors.Join(err, evictErr)
	}
	in, _, err = s.begin(c, form)
	return in, err
}

// begin is BeginForm without the certificate check and without making room. shareOnly is
// true if the form is an encoding of content that the store already has.
func (s *Store) begin(c *certs.Signed, form certs.Form) (_ *Incoming, shareOnly bool, err error) {
	free := s.disk.freeBytes()
	s.mu.Lock()
	defer s.mu.Unlock()
	id, cert := c.FileID(), &c.Certificate
	if !cert.Withdrawn && !s.limits.want(cert) {
		return nil, false, ErrRemoved // the subscription ended after the caller chose the file
	}
	s.requeueDecoding(s.entries[id], c, form)
	shareOnly = form != certs.Plain && s.hasAllBlocks(s.entries[id], cert)
	if shareOnly {
		err = s.checkCanBeginShareOnly(s.entries[id], cert, form, free)
	} else {
		err = s.checkCanInstall(s.entries[id], cert)
		if err == nil {
			err = s.checkRoom(cert, s.bytesNeeded(cert, form), free)
			s.noteRoom(cert, err == nil)
		}
	}
	if err != nil {
		return nil, shareOnly, err
	}
	p := s.findOrAddPartial(s.entry(id), c, form)
	p.users++
	s.scrub.recentlyUsed.Store(true)
	p.shareOnly = p.shareOnly || shareOnly
	if p.complete() {
		s.dirtyPartials[p] = struct{}{}
	}
	return &Incoming{store: s, partial: p, writeErr: p.writeErr}, shareOnly, nil
}

// requeueDecoding queues an encoding that is already complete, to be decoded under the
// certificate c. Such an encoding may have been skipped because its key was replaced
// before it was decoded. It may also have been kept for a file that has since been lost.
func (s *Store) requeueDecoding(e *entry, c *certs.Signed, form certs.Form) {
	p := e.partialOf(c.BlobOf(form))
	if p == nil || form == certs.Plain || !p.complete() || e.holdsContent(&c.Certificate) || e.checkReplaceableBy(&c.Certificate) != nil {
		return
	}
	if _, err := s.conflictingFiles(&c.Certificate); err == nil {
		s.queueForDecoding(s.findOrAddPartial(e, c, form))
	}
}

// checkCanInstall returns an error if c may not replace the files that are installed.
func (s *Store) checkCanInstall(e *entry, c *certs.Certificate) error {
	if err := e.checkReplaceableBy(c); err != nil {
		return err
	}
	_, err := s.conflictingFiles(c)
	return err
}

// checkCanBeginShareOnly checks an encoding that is wanted only for sharing. It returns the
// reason why it may not be received, or nil.
func (s *Store) checkCanBeginShareOnly(e *entry, c *certs.Certificate, form certs.Form, free uint64) error {
	blob := c.BlobOf(form)
	if err := e.checkReplaceableBy(c); errors.Is(err, ErrOlder) {
		return err
	} else if e.missingBytes(blob) == 0 {
		return ErrHeld
	}
	u := s.usage(free)
	if kept, size := s.keptEncodings(); !s.withinKeepLimits(len(kept)+1, size+blob.Size, u.used-s.heldBytes) || u.shortfall(blob.Size) > 0 {
		return fmt.Errorf("%w to keep an encoding", ErrNoRoom)
	}
	return nil
}

// findOrAddPartial returns the partial for a form of c, and creates it if there is none.
// It matches by content and not by certificate, so that progress survives a change of the
// provider's key.
func (s *Store) findOrAddPartial(e *entry, c *certs.Signed, form certs.Form) *partial {
	if p := e.partialOf(c.BlobOf(form)); p != nil {
		if p.cert.Key != c.Key || c.Stamp().After(p.cert.Stamp()) {
			p.cert, p.form = c, form
		}
		return p
	}
	idle := slices.DeleteFunc(slices.Clone(e.partials), func(p *partial) bool { return p.users > 0 || p.complete() })
	slices.SortStableFunc(idle, func(a, b *partial) int { return cmp.Compare(b.bytes, a.bytes) })
	for _, p := range idle[min(len(idle), maxIdlePartials):] {
		s.endPartial(p, errAbandoned)
	}
	p := newPartial(c, form, newStorageID())
	p.reusesContent = form == certs.Plain && e.holdsContent(&c.Certificate)
	s.addPartial(e, p)
	return p
}

func (s *Store) addPartial(e *entry, p *partial) {
	key := keyOf(p.blob)
	e.partials = append(e.partials, p)
	s.partialsByBlob[key] = append(s.partialsByBlob[key], p)
	if !p.cert.IsCatalogue() {
		s.addQuotaPartial(p)
	}
}
