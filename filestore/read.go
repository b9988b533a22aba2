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

// maxOpenFiles limits how many files are kept open for reading.
const maxOpenFiles = 8

// ErrNotHeld means that a version has been replaced, removed or found damaged.
var ErrNotHeld = errors.New("that version is not held whole")

// Signed returns the certificate of a file's held version, with its proof. It returns
// ErrNotHeld if no version of the file was ever installed.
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

// slotOf returns a file's slot. If the file has none it returns 0, which is always empty
// in the index.
func (s *Store) slotOf(id certs.FileID) slot {
	s.mu.Lock()
	defer s.mu.Unlock()
	if e := s.entries[id]; e != nil {
		return e.slot
	}
	return 0
}

// Read returns the blocks from first up to but not including end of the held version c.
// Each block has been verified. They are concatenated in buf if it is large enough.
//
// If the file turns out to be damaged, unreadable or missing, the error is
// certs.ErrAltered and the file no longer counts as whole. A file with at most one tree
// node is hashed completely on every call, so it is best read in one call.
func (s *Store) Read(c *certs.Certificate, buf []byte, first, end uint32) ([]byte, error) {
	s.scrub.recentlyUsed.Store(true)
	stored, err := s.heldCopy(c)
	if err != nil {
		return nil, err
	}
	blocks, err := s.openFiles.read(s.disk, c, stored.storageID, buf, first, end)
	if isDamage(err) {
		return nil, s.markDamaged(stored, err)
	}
	return blocks, err
}

// isDamage reports whether an error from a read shows that the file no longer has the
// content that was stored.
func isDamage(err error) bool {
	return errors.Is(err, certs.ErrAltered) || isNotExist(err) || errors.Is(err, syscall.EISDIR) || errors.Is(err, syscall.EIO) || errors.Is(err, syscall.EBADMSG)
}

// heldCopy returns the installed copy of c's content, or ErrNotHeld.
func (s *Store) heldCopy(c *certs.Certificate) (storedCopy, error) {
	id := c.FileID()
	s.mu.Lock()
	defer s.mu.Unlock()
	e := s.entries[id]
	if !e.hasFile() || e.held.Blob() != c.Blob() {
		return storedCopy{}, ErrNotHeld
	}
	return e.storedCopy(), nil
}

// markDamaged records that a read has found a copy damaged, and returns the error for the
// reader.
func (s *Store) markDamaged(stored storedCopy, cause error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if stored.entry.installing || !stored.hasState(whole) {
		return ErrNotHeld // the file was replaced or removed during the read
	}
	s.unsavedWrites = append(s.unsavedWrites, s.setState(stored.entry, damaged))
	return alteredError(stored.cert, cause)
}

func alteredError(c *certs.Certificate, cause error) error {
	if !errors.Is(cause, certs.ErrAltered) {
		cause = fmt.Errorf("%w: %w", certs.ErrAltered, cause)
	}
	return fmt.Errorf("stored file %s: %w", filePath(c), cause)
}

// setState changes an entry's state in memory, and returns the write that saves it
// in the index.
func (s *Store) setState(e *entry, state contentState) indexWrite {
	s.addToTotals(e, -1)
	e.state = state
	s.addToTotals(e, +1)
	s.changes.add(e.held.FileID())
	return fileIndexWrite(e.slot, e.held, e.storageID, state)
}

// An openFileCache keeps the most recently read files open, each with the tree nodes that
// were last verified.
type openFileCache struct {
	mu   sync.Mutex
	open []cachedFile // most recent first
}

type cachedFile struct {
	id     storageID
	packed *packedFile
	reader *certs.Reader
}

func (c *openFileCache) read(d *disk, cert *certs.Certificate, id storageID, buf []byte, first, end uint32) ([]byte, error) {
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
		b = cachedFile{id: id, packed: packed, reader: certs.NewReader(cert.Blob(), packed)}
	}
	blocks, err := b.reader.ReadBlocks(buf, first, end)
	if err != nil {
		_ = b.packed.Close()
		return nil, err
	}
	c.open = slices.Insert(c.open, 0, b)
	if len(c.open) > maxOpenFiles {
		_ = c.open[maxOpenFiles].packed.Close()
		c.open = c.open[:maxOpenFiles]
	}
	return blocks, nil
}

// take removes a file from the cache and returns it, still open.
func (c *openFileCache) take(id storageID) (cachedFile, bool) {
	i := slices.IndexFunc(c.open, func(b cachedFile) bool { return b.id == id })
	if i < 0 {
		return cachedFile{}, false
	}
	b := c.open[i]
	c.open = slices.Delete(c.open, i, i+1)
	return b, true
}

// forget closes a file that has been replaced or removed, so that its disk space is freed.
func (c *openFileCache) forget(id storageID) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if b, ok := c.take(id); ok {
		_ = b.packed.Close()
	}
}

func (c *openFileCache) closeAll() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, b := range c.open {
		_ = b.packed.Close()
	}
	c.open = nil
}
