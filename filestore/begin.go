package filestore

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"broadside/certs"
)

// maxIdlePartials is how many interrupted versions of one file are kept when
// yet another begins. The most advanced stay, because nobody in range may be
// able to finish the newest.
const maxIdlePartials = 1

// Begin starts or resumes the arrival of a version, if its certificate is
// trusted, it is newer than what is held, and it fits within the Limits. It may
// check a signature, and remove files to make room. An empty file, a withdrawal,
// and content that is held already under another certificate are complete at
// once.
//
// It refuses with an error of [certs.Trust.Check], or with ErrHeld, ErrOlder, ErrNoRoom
// or, for a file that Limits.Wanted does not want, ErrRemoved.
func (s *Store) Begin(c *certs.Signed) (*Incoming, error) { return s.BeginForm(c, certs.Plain) }

// BeginForm is Begin for any form. An encoding that is complete needs Decode.
//
// An encoding of content that the store has already is taken only to be passed
// on. Then ErrHeld means that it is there, and ErrNoRoom that it would not be kept.
func (s *Store) BeginForm(c *certs.Signed, form certs.Form) (*Incoming, error) {
	if err := s.trust.Check(c); err != nil {
		return nil, err
	}
	if form >= c.Forms() {
		return nil, fmt.Errorf("the certificate has no form %d", form)
	}
	if err := s.disk.dropLinks(&c.Certificate); err != nil {
		return nil, err
	}
	in, extra, err := s.begin(c, form)
	if !errors.Is(err, ErrNoRoom) || extra {
		return in, err
	}
	if made, makeErr := s.makeRoom(&c.Certificate, func() uint64 { return s.need(&c.Certificate, form) }); !made || makeErr != nil {
		return nil, errors.Join(err, makeErr)
	}
	in, _, err = s.begin(c, form)
	return in, err
}

func (s *Store) begin(c *certs.Signed, form certs.Form) (_ *Incoming, extra bool, err error) {
	free := s.disk.free()
	s.mu.Lock()
	defer s.mu.Unlock()
	id, cert := c.FileID(), &c.Certificate
	if !cert.Withdrawn && !s.limits.want(cert) {
		return nil, false, ErrRemoved // the caller chose it before a subscription ended
	}
	s.revive(s.entries[id], c, form)
	extra = form != certs.Plain && s.settled(s.entries[id], cert)
	if extra {
		err = s.admitExtra(s.entries[id], cert, form, free)
	} else {
		err = s.admit(s.entries[id], cert, form, free)
	}
	if err != nil {
		return nil, extra, err
	}
	p := s.partialFor(s.entry(id), c, form)
	p.users++
	s.upkeep.used.Store(true)
	p.extra = p.extra || extra
	if p.complete() {
		s.touched[p] = struct{}{}
	}
	return &Incoming{store: s, partial: p, fault: p.fault}, extra, nil
}

// revive has a complete encoding decoded under c. It may have been passed over, as its
// key was replaced first, or kept beside a file that has since been lost.
func (s *Store) revive(e *entry, c *certs.Signed, form certs.Form) {
	p := e.partialOf(c.BlobOf(form))
	if p == nil || form == certs.Plain || !p.complete() || e.holdsContent(&c.Certificate) || e.admits(&c.Certificate) != nil {
		return
	}
	if _, err := s.inTheWay(&c.Certificate); err == nil {
		s.mayDecode(s.partialFor(e, c, form))
	}
}

func (s *Store) admit(e *entry, c *certs.Certificate, form certs.Form, free uint64) error {
	if err := e.admits(c); err != nil {
		return err
	}
	if _, err := s.inTheWay(c); err != nil {
		return err
	}
	return s.checkRoom(c, s.need(c, form), free)
}

func (s *Store) admitExtra(e *entry, c *certs.Certificate, form certs.Form, free uint64) error {
	blob := c.BlobOf(form)
	if err := e.admits(c); errors.Is(err, ErrOlder) {
		return err
	} else if e.lacks(blob) == 0 {
		return ErrHeld
	}
	r := s.room(free)
	if kept, size := s.kept(); !s.mayKeep(len(kept)+1, size+blob.Size, r.used-s.heldBytes) || r.lacks(blob.Size) > 0 {
		return fmt.Errorf("%w to keep an encoding", ErrNoRoom)
	}
	return nil
}

// partialFor finds progress by content, so that it outlasts a change of key.
func (s *Store) partialFor(e *entry, c *certs.Signed, form certs.Form) *partial {
	if p := e.partialOf(c.BlobOf(form)); p != nil {
		if p.cert.Key != c.Key || c.Stamp().After(p.cert.Stamp()) {
			p.cert, p.form = c, form
		}
		return p
	}
	idle := slices.DeleteFunc(slices.Clone(e.partials), func(p *partial) bool { return p.users > 0 || p.complete() })
	slices.SortStableFunc(idle, func(a, b *partial) int { return cmp.Compare(b.bytes, a.bytes) })
	for _, p := range idle[min(len(idle), maxIdlePartials):] {
		s.finish(p, errGivenUp)
	}
	p := newPartial(c, form, newBodyID())
	p.reuse = form == certs.Plain && e.holdsContent(&c.Certificate)
	s.addPartial(e, p)
	return p
}

func (s *Store) addPartial(e *entry, p *partial) {
	key := keyOf(p.blob)
	e.partials, s.parts[key] = append(e.partials, p), append(s.parts[key], p)
	if !p.cert.IsCatalogue() {
		s.addArriving(p)
	}
}
