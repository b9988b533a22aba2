package filestore

import (
	"cmp"
	"slices"

	"github.com/bits-and-blooms/bitset"

	"broadside/certs"
)

// The encodings of the versions in place are kept, to be passed on, up to so many
// and to keptBytes plus half the size of the files. Each stays a partial, though
// one that lacks nothing.
const (
	maxKept   = 2048
	keptBytes = 64e6
)

// Forms returns the forms of c from which the store could make the file, by how
// little each still lacks. Plain is always among them. It does no I/O.
func (s *Store) Forms(c *certs.Certificate) []certs.Form {
	s.mu.Lock()
	defer s.mu.Unlock()
	e, forms := s.entries[c.FileID()], []certs.Form{certs.Plain}
	if e != nil && e.holdsContent(c) {
		return forms
	}
	for form := certs.Plain + 1; form < c.Forms(); form++ {
		if s.decodes(e, c, form) {
			forms = append(forms, form)
		}
	}
	slices.SortStableFunc(forms, func(a, b certs.Form) int { return cmp.Compare(e.lacks(c.BlobOf(a)), e.lacks(c.BlobOf(b))) })
	return forms
}

// Have returns the data blocks of a form that have arrived, by block number. It
// does no I/O.
func (s *Store) Have(c *certs.Certificate, form certs.Form) *bitset.BitSet {
	s.mu.Lock()
	defer s.mu.Unlock()
	if p := s.entries[c.FileID()].partialOf(c.BlobOf(form)); p != nil {
		return p.have.Clone()
	}
	return new(bitset.BitSet)
}

func (s *Store) decodes(e *entry, c *certs.Certificate, form certs.Form) bool {
	var base *certs.Certificate
	if e.visible() {
		base = e.held
	}
	blob := c.BlobOf(form)
	return form == certs.Plain || c.Decodes(form, base) && !c.IsCatalogue() && blob.Size > 0 && blob != c.Blob() && !s.faulty[blob.Root]
}

func (e *entry) partialOf(blob certs.Blob) *partial {
	if e != nil {
		for _, p := range e.partials {
			if p.blob == blob {
				return p
			}
		}
	}
	return nil
}

func (e *entry) lacks(blob certs.Blob) uint64 {
	if p := e.partialOf(blob); p != nil {
		return blob.Size - p.bytes
	}
	return blob.Size
}

// settled reports whether c's content needs no more blocks in any form.
func (s *Store) settled(e *entry, c *certs.Certificate) bool {
	return e != nil && (e.holdsContent(c) || slices.ContainsFunc(e.partials, func(p *partial) bool {
		return p.complete() && p.cert.Blob() == c.Blob() && s.decodes(e, &p.cert.Certificate, p.form)
	}))
}

// keeps reports whether p is an encoding of the version in place, and worth having.
func (e *entry) keeps(p *partial) bool {
	if p.form == certs.Plain || !e.visible() || !p.complete() && !p.extra {
		return false
	}
	for form := certs.Plain + 1; form < e.held.Forms(); form++ {
		if e.held.BlobOf(form) == p.blob {
			return true
		}
	}
	return false
}

func (s *Store) isKept(p *partial) bool { return s.entries[p.file].keeps(p) }

// kept returns the encodings that are only there to be passed on, and their size.
func (s *Store) kept() (all []*partial, size uint64) {
	for p := range s.arriving {
		if p.extra || s.isKept(p) {
			all, size = append(all, p), size+p.blob.Size
		}
	}
	return all, size
}

func (s *Store) mayKeep(count int, size, arriving uint64) bool {
	return count <= maxKept && size <= keptBytes+(s.heldBytes+arriving)/2
}

// trimKept gives up the encodings that save least for the space that they take.
func (s *Store) trimKept() {
	all, size := s.kept()
	if s.mayKeep(len(all), size, 0) {
		return
	}
	const overhead = 4096
	worth := func(p *partial) float64 { return float64(p.cert.Size) / float64(p.blob.Size+overhead) }
	slices.SortFunc(all, func(a, b *partial) int { return cmp.Or(cmp.Compare(worth(a), worth(b)), olderFirst(a, b)) })
	count := len(all)
	for _, p := range all {
		if !s.mayKeep(count, size, 0) && p.users == 0 && s.isKept(p) {
			s.finish(p, errGivenUp)
			count, size = count-1, size-p.blob.Size
		}
	}
}
