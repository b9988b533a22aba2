// Package cache stores the HTTP responses that may be shared with other devices, and implements the
// caching rules of RFC 9111 for them. It does not touch the network or the signed store.
package cache

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"broadside/internal/base/durable"
	"broadside/internal/mode"
)

const (
	maxEntries = 4096
	// overhead is the disk space that is counted for an entry besides its body: the entry's own
	// file, and two partly used disk blocks.
	overhead = MaxEnvelope

	// format is part of the folder's name, so that a cache of another format is never misread or
	// removed.
	format                  = 1
	entrySuffix, bodySuffix = ".json", ".body"
)

// An entryKey identifies an Entry. A URL has one key for the origin's copy and another for a
// neighbour's, so that no neighbour can replace the origin's copy.
type entryKey struct {
	url       string
	neighbour bool
}

func keyOf(e *Entry) entryKey { return entryKey{e.URL, e.Neighbour != ""} }

func (s entryKey) file() string {
	return fmt.Sprintf("%x", sha256.Sum256(fmt.Appendf(nil, "%t %s", s.neighbour, s.url))) + entrySuffix
}

func (e *Entry) cost() int64 { return e.Offset + e.Size + overhead }

// A Cache holds responses on disk. It is safe for concurrent use.
type Cache struct {
	dir   string
	quota int64
	disks mode.Disks

	diskMu sync.Mutex // held during a change to the disk; lock it before mu

	mu            sync.Mutex
	entries       map[entryKey]*Entry
	lastUsed      map[entryKey]uint64 // the value of useCounter when each entry was last used
	useCounter    uint64
	bytes         int64 // the total cost of the entries
	reservedBytes int64 // the bytes that spools have reserved
}

// New returns an empty Cache. It does no I/O.
func New(dir string, quota uint64, disks mode.Disks) *Cache {
	return &Cache{
		dir: filepath.Join(dir, fmt.Sprint("v", format)), quota: int64(quota), disks: disks,
		entries: map[entryKey]*Entry{}, lastUsed: map[entryKey]uint64{},
	}
}

func (c *Cache) path(name string) string { return filepath.Join(c.dir, name) }

// Load reads the cache folder. Call it once, before any change to the cache. It removes the
// incomplete files that a power cut may have left, and the entries for which wanted returns false.
func (c *Cache) Load(wanted func(*Entry) bool) error {
	changed, err := durable.Mkdir(c.dir, durable.Private)
	if err != nil {
		return err
	}
	files, err := os.ReadDir(c.dir)
	if err = errors.Join(err, durable.Sync(changed...)); err != nil {
		return err
	}
	var entries []*Entry
	live := map[string]bool{}
	for _, f := range files {
		if e := c.read(f.Name()); e != nil && wanted(e) {
			entries = append(entries, e)
			live[f.Name()] = true
			live[e.Body] = true
		}
	}
	for _, f := range files {
		if suffix := filepath.Ext(f.Name()); !live[f.Name()] && (suffix == entrySuffix || suffix == bodySuffix) {
			_ = os.Remove(c.path(f.Name())) // if this fails, the file is ignored, and the next Load tries again
		}
	}
	slices.SortFunc(entries, func(a, b *Entry) int { return a.Stored.Compare(b.Stored) })
	for _, e := range entries {
		c.index(e)
	}
	return nil
}

// LaterFormatDir returns the folder of a cache in a later format beside this one, or "" if there is
// none.
func (c *Cache) LaterFormatDir() string {
	parent := filepath.Dir(c.dir)
	others, _ := os.ReadDir(parent) // Load reports a folder that cannot be read
	for _, other := range others {
		digits, ok := strings.CutPrefix(other.Name(), "v")
		if version, err := strconv.Atoi(digits); ok && err == nil && version > format && other.IsDir() {
			return filepath.Join(parent, other.Name())
		}
	}
	return ""
}

// read loads the entry in a file. It returns nil unless the entry and its body are complete.
func (c *Cache) read(name string) *Entry {
	if !strings.HasSuffix(name, entrySuffix) {
		return nil
	}
	text, err := os.ReadFile(c.path(name))
	if err != nil {
		return nil
	}
	e := parseEntry(text)
	if e == nil || keyOf(e).file() != name {
		return nil
	}
	if body, err := os.Stat(c.path(e.Body)); err != nil || body.Size() != e.Offset+e.Size {
		return nil
	}
	return e
}

func parseEntry(text []byte) *Entry {
	e := &Entry{}
	if err := json.Unmarshal(text, e); err != nil || e.Header == nil || CheckStorable(e.Status, e.Header) != nil ||
		e.Offset < 0 || e.Size < 0 || filepath.Base(e.Body) != e.Body || filepath.Ext(e.Body) != bodySuffix {
		return nil
	}
	// The age is an estimate, because only the wall clock can tell how long the daemon was stopped.
	e.AgeIsEstimate = true
	e.SetAge(time.Duration(e.AgeMS)*time.Millisecond + min(max(0, time.Since(e.Stored)), maxSeconds*time.Second))
	return e
}

// OriginCopy returns the copy of a URL that came from the origin, or nil.
func (c *Cache) OriginCopy(url string) *Entry { return c.get(entryKey{url, false}) }

func (c *Cache) get(s entryKey) *Entry {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.entries[s] != nil {
		c.useCounter++
		c.lastUsed[s] = c.useCounter
	}
	return c.entries[s]
}

// Best returns the copy to use while the origin cannot be reached, or nil. That is the origin's
// copy while it is fresh, and otherwise the younger of the two copies. Copies for which accept
// returns false are ignored.
func (c *Cache) Best(url string, accept func(*Entry) bool) (best *Entry) {
	for _, e := range []*Entry{c.OriginCopy(url), c.get(entryKey{url, true})} {
		if e != nil && e.Usable() && accept(e) && (best == nil || !best.Fresh() && e.Age() < best.Age()) {
			best = e
		}
	}
	return best
}

// List returns all the entries, sorted by URL.
func (c *Cache) List() []*Entry {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.SortedFunc(maps.Values(c.entries), func(a, b *Entry) int {
		return strings.Compare(a.URL+" "+a.Neighbour, b.URL+" "+b.Neighbour)
	})
}

// Usage returns the number of entries, and the bytes that they count against the quota.
func (c *Cache) Usage() (entries int, bytes uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.entries), uint64(c.bytes)
}

// A Body is an entry's body, open for reading. It stays readable even if the entry is removed.
type Body struct {
	*io.SectionReader
	io.Closer
}

// Open returns an entry's body.
func (c *Cache) Open(e *Entry) (Body, error) {
	f, err := os.Open(c.path(e.Body))
	if err != nil {
		return Body{}, err
	}
	return Body{io.NewSectionReader(f, e.Offset, e.Size), f}, nil
}
