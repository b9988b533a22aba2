package filestore

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/bits-and-blooms/bitset"

	"broadside/certs"
	"broadside/internal/base/bitrun"
)

// A Holding describes which blocks of one form of a version the store can share.
type Holding struct {
	Form certs.Form
	// Blocks has the data blocks, by block number. It is nil if the store has all of them.
	Blocks *bitset.BitSet
}

// A Part names a partial for reading: an encoding, or a file that is still arriving.
type Part struct {
	File certs.FileID
	Blob certs.Blob
}

// A blobKey is the start of a certs.BlobID.
type blobKey = [8]byte

func keyOf(blob certs.Blob) blobKey {
	id := blob.ID()
	return blobKey(id[:])
}

// Holdings returns what the store can share of a file. It describes the arriving version
// whose Stamp has the given Tie or, if there is none, the installed version. The error is
// ErrNotHeld if the store has no blocks of that version, or if the version is not signed
// by the provider's current key.
func (s *Store) Holdings(id certs.FileID, tie [8]byte) (c *certs.Signed, all []Holding, err error) {
	c = s.arrivingVersion(id, tie)
	if c == nil {
		if c, err = s.Signed(id); err != nil {
			return nil, nil, err
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	e := s.entries[id]
	for form := range c.Forms() {
		switch p := e.partialOf(c.BlobOf(form)); {
		case form == certs.Plain && e != nil && e.holdsContent(&c.Certificate), p != nil && p.bytes > 0 && p.complete():
			all = append(all, Holding{Form: form})
		case p != nil && p.bytes > 0:
			all = append(all, Holding{form, p.have.Clone()})
		}
	}
	if len(all) == 0 || s.trust.CheckKey(&c.Certificate) != nil {
		return nil, nil, ErrNotHeld
	}
	return c, all, nil
}

func (s *Store) arrivingVersion(id certs.FileID, tie [8]byte) *certs.Signed {
	s.mu.Lock()
	defer s.mu.Unlock()
	if e := s.entries[id]; e != nil {
		for _, p := range e.partials {
			if p.bytes > 0 && !e.keepsEncoding(p) && p.cert.Stamp().Tie == tie {
				return p.cert
			}
		}
	}
	return nil
}

// FindPart returns the Part whose blob id starts with key, if the store has blocks of it
// that may be shared. It does no I/O.
func (s *Store) FindPart(key [8]byte) (Part, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, p := range s.partialsByBlob[key] {
		c := &p.cert.Certificate
		if e := s.entries[p.file]; e.keepsEncoding(p) {
			c = e.held
		}
		if p.bytes > 0 && s.trust.CheckKey(c) == nil {
			return Part{p.file, p.blob}, true
		}
	}
	return Part{}, false
}

// HasBlock reports whether ReadPart would return block n. It does no I/O.
func (s *Store) HasBlock(part Part, n uint32) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	p := s.entries[part.File].partialOf(part.Blob)
	return p != nil && p.holds(n)
}

// holds reports whether block n is stored. A tree node counts as stored if any data block
// under it is, because a node is always written before those blocks.
func (p *partial) holds(n uint32) bool {
	first, end := p.layout.Span(n)
	next, ok := p.have.NextSet(uint(first))
	return ok && next < uint(end)
}

// ReadPart is like Read, but skips the blocks that have not arrived. Bit i of got is set
// if block first+i was read. got is nil if the partial has been installed as the file, which
// has all blocks. A partial that is found damaged is abandoned.
func (s *Store) ReadPart(part Part, buf []byte, first, end uint32) (_ []byte, got *bitset.BitSet, err error) {
	s.scrub.recentlyUsed.Store(true)
	return s.readPart(part, buf, first, end)
}

func (s *Store) readPart(part Part, buf []byte, first, end uint32) (_ []byte, got *bitset.BitSet, err error) {
	s.mu.Lock()
	e := s.entries[part.File]
	p := e.partialOf(part.Blob)
	if p == nil {
		defer s.mu.Unlock()
		return s.readInstalled(e, part, buf, first, end)
	}
	if first > end || end > p.layout.Blocks() {
		s.mu.Unlock()
		return nil, nil, fmt.Errorf("no blocks %d to %d in a blob of %d", first, end, p.layout.Blocks())
	}
	got = new(bitset.BitSet)
	for n := first; n < end; n++ {
		got.SetTo(uint(n-first), p.holds(n))
	}
	r := partialRead{p, &p.cert.Certificate, p.node, first, got}
	s.mu.Unlock()

	size := int(p.layout.Offset(end) - p.layout.Offset(first))
	buf = slices.Grow(buf[:0], size)[:size]
	err = s.disk.readPartial(r, buf)
	if !isDamage(err) {
		return buf, got, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if p.done || e.installing {
		return nil, nil, ErrNotHeld
	}
	s.endPartial(p, errAbandoned)
	return nil, nil, fmt.Errorf("stored part of %s: %w", filePath(r.cert), errors.Join(certs.ErrAltered, err))
}

// readInstalled reads a partial that has been installed as the file. The caller holds mu,
// which readInstalled releases during the read and then locks again.
func (s *Store) readInstalled(e *entry, part Part, buf []byte, first, end uint32) ([]byte, *bitset.BitSet, error) {
	if !e.hasFile() || e.held.Blob() != part.Blob {
		return nil, nil, ErrNotHeld
	}
	c := e.held
	s.mu.Unlock()
	defer s.mu.Lock()
	buf, err := s.Read(c, buf, first, end)
	return buf, nil, err
}

// A partialRead holds the fields of a partial that a read needs. They are copied while
// Store.mu is held, so that the read can run without it.
type partialRead struct {
	*partial
	cert   *certs.Certificate
	node   []byte
	first  uint32
	blocks *bitset.BitSet
}

func (d *disk) readPartial(r partialRead, buf []byte) error {
	packed, err := d.openForRead(r)
	if err != nil {
		return err
	}
	defer packed.Close()
	reader, start := certs.NewReader(r.blob, packed), r.layout.Offset(r.first)
	for from, to := range bitrun.From(r.blocks, 0) {
		first, end := r.first+from, r.first+to
		if _, err := reader.ReadBlocks(buf[r.layout.Offset(first)-start:], first, end); err != nil {
			return err
		}
	}
	return nil
}

// openForRead opens a partial's files for reading. If a commit has just installed the
// partial, it opens the file at its new path.
func (d *disk) openForRead(r partialRead) (*packedFile, error) {
	r.fileMu.Lock()
	defer r.fileMu.Unlock()
	path := incomingPath(r.storageID)
	if r.movedOrRemoved && r.form == certs.Plain && !r.created {
		path = filePath(r.cert)
	}
	if hasTreeFile(&r.layout) {
		return d.openPacked(path, r.storageID, &r.layout, os.O_RDONLY)
	}
	data, err := d.openNoAtime(path, os.O_RDONLY)
	return &packedFile{tree: nodeBuffer(r.node), data: data, nodeSize: r.layout.Offset(r.layout.Nodes())}, err
}
