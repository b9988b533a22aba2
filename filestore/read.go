package filestore

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"syscall"

	"broadside/certs"
)

// maxOpenBodies bounds the files kept open for reading.
const maxOpenBodies = 8

// ErrNotHeld means that a version has been replaced, removed or found damaged.
var ErrNotHeld = errors.New("that version is not held whole")

// Signed returns the certificate of a file's held version with its proof, or
// ErrNotHeld if no version was ever installed.
func (s *Store) Signed(id certs.FileID) (*certs.Signed, error) {
	file, proof, err := s.index.get(s.slotOf(id))
	if err != nil {
		return nil, err
	}
	if file == nil {
		return nil, ErrNotHeld
	}
	e, err := parseFile(file)
	if err != nil {
		return nil, err
	}
	return &certs.Signed{Certificate: *e.held, Proof: proof}, nil
}

// slotOf returns 0, which is always vacant, for a file that has none.
func (s *Store) slotOf(id certs.FileID) slot {
	s.mu.Lock()
	defer s.mu.Unlock()
	if e := s.entries[id]; e != nil {
		return e.slot
	}
	return 0
}

// Read returns blocks first up to but not including end of the held version c,
// laid end to end in buf if it is large enough. Each has been verified. If the
// file turns out to be damaged, unreadable or missing, the error is certs.ErrAltered and
// the file no longer counts as whole. A file with one tree node or none is
// checked as a whole, so it is best read in one call.
func (s *Store) Read(c *certs.Certificate, buf []byte, first, end uint32) ([]byte, error) {
	s.upkeep.used.Store(true)
	k, err := s.bodyOf(c)
	if err != nil {
		return nil, err
	}
	blocks, err := s.bodies.read(s.disk, c, k.body, buf, first, end)
	if isRot(err) {
		return nil, s.spoilt(k, err)
	}
	return blocks, err
}

// isRot reports whether a read has shown that its file is not what was stored.
func isRot(err error) bool {
	return errors.Is(err, certs.ErrAltered) || isAbsent(err) || errors.Is(err, syscall.EISDIR) || errors.Is(err, syscall.EIO) || errors.Is(err, syscall.EBADMSG)
}

func (s *Store) bodyOf(c *certs.Certificate) (stored, error) {
	id := c.FileID()
	s.mu.Lock()
	defer s.mu.Unlock()
	e := s.entries[id]
	if !e.visible() || e.held.Blob() != c.Blob() {
		return stored{}, ErrNotHeld
	}
	return e.stored(), nil
}

// spoilt notes that a copy has been found damaged, and returns the reader's error.
func (s *Store) spoilt(k stored, cause error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if k.entry.installing || !k.is(whole) {
		return ErrNotHeld // replaced or removed under the reader's feet
	}
	s.unsaved = append(s.unsaved, s.setPresence(k.entry, damaged))
	return alteredError(k.cert, cause)
}

func alteredError(c *certs.Certificate, cause error) error {
	if !errors.Is(cause, certs.ErrAltered) {
		cause = fmt.Errorf("%w: %w", certs.ErrAltered, cause)
	}
	return fmt.Errorf("stored file %s: %w", filePath(c), cause)
}

// setPresence returns the change that would save it.
func (s *Store) setPresence(e *entry, p presence) change {
	s.count(e, -1)
	e.presence = p
	s.count(e, +1)
	s.changes.add(e.held.FileID())
	return fileChange(e.slot, e.held, e.body, p)
}

// A bodyCache keeps the most recently read files open, each with the tree
// nodes that it last verified.
type bodyCache struct {
	mu   sync.Mutex
	open []openBody // most recent first
}

type openBody struct {
	id     bodyID
	packed *packedFile
	reader *certs.Reader
}

func (c *bodyCache) read(d *disk, cert *certs.Certificate, id bodyID, buf []byte, first, end uint32) ([]byte, error) {
	layout := certs.NewLayout(cert.Size)
	if !hasTreeFile(&layout) {
		return d.readSmall(filePath(cert), cert.Blob(), buf, first, end)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	b, ok := c.take(id)
	if !ok {
		packed, err := d.openPacked(filePath(cert), id, &layout, os.O_RDONLY)
		if err != nil {
			return nil, err
		}
		b = openBody{id: id, packed: packed, reader: certs.NewReader(cert.Blob(), packed)}
	}
	blocks, err := b.reader.ReadBlocks(buf, first, end)
	if err != nil {
		_ = b.packed.Close()
		return nil, err
	}
	c.open = slices.Insert(c.open, 0, b)
	if len(c.open) > maxOpenBodies {
		_ = c.open[maxOpenBodies].packed.Close()
		c.open = c.open[:maxOpenBodies]
	}
	return blocks, nil
}

func (c *bodyCache) take(id bodyID) (openBody, bool) {
	i := slices.IndexFunc(c.open, func(b openBody) bool { return b.id == id })
	if i < 0 {
		return openBody{}, false
	}
	b := c.open[i]
	c.open = slices.Delete(c.open, i, i+1)
	return b, true
}

// forget closes a replaced file, so that its space is freed.
func (c *bodyCache) forget(id bodyID) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if b, ok := c.take(id); ok {
		_ = b.packed.Close()
	}
}

func (c *bodyCache) closeAll() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, b := range c.open {
		_ = b.packed.Close()
	}
	c.open = nil
}
