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

// errNoRoom is for a document that the quota or the disk cannot take.
var errNoRoom = errors.New("there is no room for it in the cache")

// A Spool is a body that is arriving. All spools together stay within the quota, apart
// from the entries: a mere claim that a document is large must evict nothing.
type Spool struct {
	*os.File
	cache    *Cache
	reserved int64
	over     bool
}

// Spool returns an empty one, which is to be committed or discarded.
func (c *Cache) Spool() (*Spool, error) {
	f, err := durable.Create(c.path(rand.Text()+bodySuffix), durable.Private)
	if err != nil {
		return nil, err
	}
	return &Spool{File: f, cache: c}, nil
}

// Reserve makes room for the file to grow to size.
func (s *Spool) Reserve(size int64) error {
	c, more := s.cache, size-s.reserved
	if more <= 0 && s.reserved > 0 { // an empty body needs room too, for its entry
		return nil
	}
	room, err := c.disks.UsableSpace(c.dir)
	if err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.arriving+more+overhead > c.quota || uint64(c.arriving+more+overhead) > room {
		return errNoRoom
	}
	c.arriving, s.reserved = c.arriving+more, size
	return nil
}

// Discard removes the file, unless it has been committed.
func (s *Spool) Discard() {
	if !s.over {
		s.release()
		_ = os.Remove(s.Name()) // or else Load does
	}
}

func (s *Spool) release() {
	s.over = true
	_ = s.Close() // what is kept has been synced
	s.cache.mu.Lock()
	defer s.cache.mu.Unlock()
	s.cache.arriving -= s.reserved
}

// Commit stores e with this body, which is on the disk before any entry names it.
func (s *Spool) Commit(e *Entry) error {
	defer s.Discard()
	if err := s.Sync(); err != nil {
		return err
	}
	e.Body = filepath.Base(s.Name())
	s.cache.writing.Lock()
	defer s.cache.writing.Unlock()
	if err := s.cache.put(e); err != nil {
		return err
	}
	s.release()
	return nil
}

// Renew stores e, which has the body of old, unless old has gone meanwhile.
func (c *Cache) Renew(old, e *Entry) error {
	c.writing.Lock()
	defer c.writing.Unlock()
	if c.get(slotOf(old)) != old {
		return nil
	}
	return c.put(e)
}

// put does not sync the folder: a new entry that a power cut loses is only a miss.
func (c *Cache) put(e *Entry) error {
	e.Stored = e.since.UTC()
	text, err := json.Marshal(e)
	if err != nil {
		return err
	}
	if len(text) > MaxEnvelope-32 || len(e.Header) > maxFields { // the age gains digits
		return errors.New("its header is too large")
	}
	draft, err := durable.Create(c.path(rand.Text()+entrySuffix), durable.Private)
	if err != nil {
		return err
	}
	_, err = draft.Write(text)
	if err = cmp.Or(err, draft.Sync(), draft.Close()); err == nil {
		err = os.Rename(draft.Name(), c.path(slotOf(e).file()))
	}
	if err != nil {
		_ = os.Remove(draft.Name()) // or else Load does
		return fmt.Errorf("write the cache: %w", err)
	}
	c.index(e)
	if e.Neighbour == "" {
		c.drop(slot{e.URL, true})
	}
	return nil
}

// index adds e, and evicts what has gone unused for longest.
func (c *Cache) index(e *Entry) {
	c.mu.Lock()
	s := slotOf(e)
	old := c.entries[s]
	c.uses++
	if old != nil {
		c.bytes -= old.cost()
	}
	c.entries[s], c.used[s], c.bytes = e, c.uses, c.bytes+e.cost()
	c.mu.Unlock()
	if old != nil && old.Body != e.Body {
		_ = os.Remove(c.path(old.Body)) // or else Load does
	}
	for victim, full := c.victim(); full; victim, full = c.victim() {
		c.drop(victim)
	}
}

func (c *Cache) victim() (oldest slot, full bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.bytes <= c.quota && len(c.entries) <= maxEntries {
		return oldest, false
	}
	// Anyone can send a copy, so those of neighbours displace at most half of the origins'.
	var bytes, count int64
	for _, e := range c.entries {
		if e.Neighbour != "" {
			bytes, count = bytes+e.cost(), count+1
		}
	}
	theirs := count > 1 && (bytes > c.quota/2 || count > maxEntries/2)
	for s, used := range c.used {
		if (!theirs || c.entries[s].Neighbour != "") && (!full || used < c.used[oldest]) {
			oldest, full = s, true
		}
	}
	return oldest, full
}

func (c *Cache) drop(s slot) (dropped bool) {
	c.mu.Lock()
	e := c.entries[s]
	if e != nil {
		c.bytes -= e.cost()
		delete(c.entries, s)
		delete(c.used, s)
	}
	c.mu.Unlock()
	if e != nil {
		// An entry needs both files, and Load removes the one that is left.
		_, _ = os.Remove(c.path(s.file())), os.Remove(c.path(e.Body))
	}
	return e != nil
}

// Remove forgets a URL, so that not even a power cut brings it back.
func (c *Cache) Remove(url string) error {
	c.writing.Lock()
	defer c.writing.Unlock()
	if own, other := c.drop(slot{url, false}), c.drop(slot{url, true}); own || other {
		return durable.Sync(c.dir)
	}
	return nil
}
