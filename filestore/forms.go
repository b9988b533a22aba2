package filestore

import (
	"cmp"
	"slices"

	"github.com/bits-and-blooms/bitset"

	"broadside/certs"
)

// The store keeps the encodings of installed versions, in order to share them. A kept
// encoding remains a partial, though a complete one. There are at most maxKeptEncodings of
// them, and their total size is at most baseKeptBytes plus half the size of the installed
// files.
const (
	maxKeptEncodings = 2048
	baseKeptBytes    = 64e6
)

// Forms returns the forms of c from which the store could make the file. The form with the
// fewest bytes still to receive comes first. Plain is always included. It does no I/O.
func (s *Store) Forms(c *certs.Certificate) []certs.Form {
	s.mu.Lock()
	defer s.mu.Unlock()
	e, forms := s.entries[c.FileID()], []certs.Form{certs.Plain}
	if e != nil && e.holdsContent(c) {
		return forms
	}
	for form := certs.Plain + 1; form < c.Forms(); form++ {
		if s.canDecode(e, c, form) {
			forms = append(forms, form)
		}
	}
	slices.SortStableFunc(forms, func(a, b certs.Form) int {
		return cmp.Compare(e.missingBytes(c.BlobOf(a)), e.missingBytes(c.BlobOf(b)))
	})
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

// canDecode reports whether the store could make c's file from the given form.
func (s *Store) canDecode(e *entry, c *certs.Certificate, form certs.Form) bool {
	var base *certs.Certificate
	if e.hasFile() {
		base = e.held
	}
	blob := c.BlobOf(form)
	return form == certs.Plain || c.Decodes(form, base) && !c.IsCatalogue() && blob.Size > 0 && blob != c.Blob() && !s.badEncodings[blob.Root]
}

// partialOf returns the entry's partial for a blob, or nil. e may be nil.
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

func (e *entry) missingBytes(blob certs.Blob) uint64 {
	if p := e.partialOf(blob); p != nil {
		return blob.Size - p.bytes
	}
	return blob.Size
}

// hasAllBlocks reports whether c's content needs no more blocks: it is installed, or a
// form from which it can be made is complete.
func (s *Store) hasAllBlocks(e *entry, c *certs.Certificate) bool {
	return e != nil && (e.holdsContent(c) || slices.ContainsFunc(e.partials, func(p *partial) bool {
		return p.complete() && p.cert.Blob() == c.Blob() && s.canDecode(e, &p.cert.Certificate, p.form)
	}))
}

// keepsEncoding reports whether p is an encoding of the installed version that is kept for
// sharing. It must be complete, or have been begun only to be shared.
func (e *entry) keepsEncoding(p *partial) bool {
	if p.form == certs.Plain || !e.hasFile() || !p.complete() && !p.shareOnly {
		return false
	}
	for form := certs.Plain + 1; form < e.held.Forms(); form++ {
		if e.held.BlobOf(form) == p.blob {
			return true
		}
	}
	return false
}

func (s *Store) isKeptEncoding(p *partial) bool { return s.entries[p.file].keepsEncoding(p) }

// keptEncodings returns the encodings that are stored only to be shared, and their total
// size.
func (s *Store) keptEncodings() (all []*partial, size uint64) {
	for p := range s.quotaPartials {
		if p.shareOnly || s.isKeptEncoding(p) {
			all = append(all, p)
			size += p.blob.Size
		}
	}
	return all, size
}

// withinKeepLimits reports whether count encodings with a total of size bytes may be kept.
// arriving is a number of bytes to count as if they were installed files.
func (s *Store) withinKeepLimits(count int, size, arriving uint64) bool {
	return count <= maxKeptEncodings && size <= baseKeptBytes+(s.heldBytes+arriving)/2
}

// trimKeptEncodings drops kept encodings until the rest are within the limits. Those that
// save the least for the space that they take are dropped first.
func (s *Store) trimKeptEncodings() {
	all, size := s.keptEncodings()
	if s.withinKeepLimits(len(all), size, 0) {
		return
	}
	const overhead = 4096 // a fixed cost for each encoding, in bytes
	worth := func(p *partial) float64 { return float64(p.cert.Size) / float64(p.blob.Size+overhead) }
	slices.SortFunc(all, func(a, b *partial) int { return cmp.Or(cmp.Compare(worth(a), worth(b)), olderFirst(a, b)) })
	count := len(all)
	for _, p := range all {
		if !s.withinKeepLimits(count, size, 0) && p.users == 0 && s.isKeptEncoding(p) {
			s.endPartial(p, errAbandoned)
			count--
			size -= p.blob.Size
		}
	}
}
