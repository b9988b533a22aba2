package cache

import (
	"cmp"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"broadside/internal/base/durable"
)

// errNoRoom means that a document does not fit in the quota or on the disk.
var errNoRoom = errors.New("there is no room for it in the cache")

// A Spool is the file for a body that is still arriving. All spools together are limited to the
// quota, separately from the entries. A mere claim that a document is large therefore evicts
// nothing.
type Spool struct {
	*os.File
	cache    *Cache
	reserved int64
	released bool
}

// Spool creates an empty Spool. The caller must commit or discard it.
func (c *Cache) Spool() (*Spool, error) {
	f, err := durable.Create(c.path(rand.Text()+bodySuffix), durable.Private)
	if err != nil {
		return nil, err
	}
	return &Spool{File: f, cache: c}, nil
}

// Reserve reserves space for the file to grow to size bytes.
func (s *Spool) Reserve(size int64) error {
	c, more := s.cache, size-s.reserved
	if more <= 0 && s.reserved > 0 { // even an empty body needs space for its entry
		return nil
	}
	usable, err := c.disks.UsableSpace(c.dir)
	if err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.reservedBytes+more+overhead > c.quota || uint64(c.reservedBytes+more+overhead) > usable {
		return errNoRoom
	}
	c.reservedBytes += more
	s.reserved = size
	return nil
}

// Discard removes the file, unless it has been committed.
func (s *Spool) Discard() {
	if !s.released {
		s.release()
		_ = os.Remove(s.Name()) // if this fails, the next Load removes the file
	}
}

func (s *Spool) release() {
	s.released = true
	_ = s.Close() // a file that is kept has already been synced
	s.cache.mu.Lock()
	defer s.cache.mu.Unlock()
	s.cache.reservedBytes -= s.reserved
}

// Commit stores e with the spool as its body. It syncs the body before it writes the entry that
// names it.
func (s *Spool) Commit(e *Entry) error {
	defer s.Discard()
	if err := s.Sync(); err != nil {
		return err
	}
	e.Body = filepath.Base(s.Name())
	s.cache.diskMu.Lock()
	defer s.cache.diskMu.Unlock()
	if err := s.cache.put(e); err != nil {
		return err
	}
	s.release()
	return nil
}

// Renew replaces old with e, which has the same body. It does nothing if old is no longer in the
// cache.
func (c *Cache) Renew(old, e *Entry) error {
	c.diskMu.Lock()
	defer c.diskMu.Unlock()
	if c.get(keyOf(old)) != old {
		return nil
	}
	return c.put(e)
}

// put writes an entry and adds it to the index. It does not sync the folder, because an entry that
// is lost in a power cut is only a cache miss.
func (c *Cache) put(e *Entry) error {
	e.Stored = e.since.UTC()
	text, err := json.Marshal(e)
	if err != nil {
		return err
	}
	if len(text) > MaxEnvelope-32 || len(e.Header) > maxFields { // leave room for the age to gain digits
		return errors.New("its header is too large")
	}
	temp, err := durable.Create(c.path(rand.Text()+entrySuffix), durable.Private)
	if err != nil {
		return err
	}
	_, err = temp.Write(text)
	err = cmp.Or(err, temp.Sync(), temp.Close())
	if err == nil {
		err = os.Rename(temp.Name(), c.path(keyOf(e).file()))
	}
	if err != nil {
		_ = os.Remove(temp.Name()) // if this fails, the next Load removes the file
		return fmt.Errorf("write the cache: %w", err)
	}
	c.index(e)
	if e.Neighbour == "" {
		c.drop(entryKey{e.URL, true})
	}
	return nil
}

// index adds e to the index, and evicts the least recently used entries if the cache is over its
// limits.
func (c *Cache) index(e *Entry) {
	c.mu.Lock()
	s := keyOf(e)
	old := c.entries[s]
	c.useCounter++
	if old != nil {
		c.bytes -= old.cost()
	}
	c.entries[s] = e
	c.lastUsed[s] = c.useCounter
	c.bytes += e.cost()
	c.mu.Unlock()
	if old != nil && old.Body != e.Body {
		_ = os.Remove(c.path(old.Body)) // if this fails, the next Load removes the file
	}
	for key, full := c.nextToEvict(); full; key, full = c.nextToEvict() {
		c.drop(key)
	}
}

func (c *Cache) nextToEvict() (oldest entryKey, full bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.bytes <= c.quota && len(c.entries) <= maxEntries {
		return oldest, false
	}
	// Anyone can send a copy. So once the neighbours' copies take up half of the cache, only they
	// are evicted.
	var bytes, count int64
	for _, e := range c.entries {
		if e.Neighbour != "" {
			bytes += e.cost()
			count++
		}
	}
	onlyNeighbours := count > 1 && (bytes > c.quota/2 || count > maxEntries/2)
	for s, lastUsed := range c.lastUsed {
		if (!onlyNeighbours || c.entries[s].Neighbour != "") && (!full || lastUsed < c.lastUsed[oldest]) {
			oldest, full = s, true
		}
	}
	return oldest, full
}

func (c *Cache) drop(s entryKey) (dropped bool) {
	c.mu.Lock()
	e := c.entries[s]
	if e != nil {
		c.bytes -= e.cost()
		delete(c.entries, s)
		delete(c.lastUsed, s)
	}
	c.mu.Unlock()
	if e != nil {
		// If only one of the files is removed, the entry is incomplete, and the next Load removes
		// the other.
		_ = os.Remove(c.path(s.file()))
		_ = os.Remove(c.path(e.Body))
	}
	return e != nil
}

// Remove removes both copies of a URL. It syncs the folder, so that a power cut cannot bring them
// back.
func (c *Cache) Remove(url string) error {
	c.diskMu.Lock()
	defer c.diskMu.Unlock()
	hadOriginCopy := c.drop(entryKey{url, false})
	hadNeighbourCopy := c.drop(entryKey{url, true})
	if hadOriginCopy || hadNeighbourCopy {
		return durable.Sync(c.dir)
	}
	return nil
}
