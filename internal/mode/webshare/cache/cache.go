// Package cache keeps the responses that may be shared, and has the rules of RFC 9111
// for them. It knows no network, and nothing of the signed store.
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
	// overhead is what an entry is taken to cost besides its body: its own file, and two part blocks.
	overhead = MaxEnvelope

	// format is in the name of the folder, so that another version is never misread or removed.
	format                  = 1
	entrySuffix, bodySuffix = ".json", ".body"
)

// A slot holds one Entry. A URL has two, so that no neighbour can displace the origin's copy.
type slot struct {
	url       string
	neighbour bool
}

func slotOf(e *Entry) slot { return slot{e.URL, e.Neighbour != ""} }

func (s slot) file() string {
	return fmt.Sprintf("%x", sha256.Sum256(fmt.Appendf(nil, "%t %s", s.neighbour, s.url))) + entrySuffix
}

func (e *Entry) cost() int64 { return e.Offset + e.Size + overhead }

// A Cache is safe for concurrent use.
type Cache struct {
	dir   string
	quota int64
	disks mode.Disks

	writing sync.Mutex // held across a change to the disk; taken before mu

	mu       sync.Mutex
	entries  map[slot]*Entry
	used     map[slot]uint64 // the value of uses when it was last looked up
	uses     uint64
	bytes    int64 // the cost of entries
	arriving int64 // reserved by spools
}

// New returns an empty Cache. It does no I/O.
func New(dir string, quota uint64, disks mode.Disks) *Cache {
	return &Cache{
		dir: filepath.Join(dir, fmt.Sprint("v", format)), quota: int64(quota), disks: disks,
		entries: map[slot]*Entry{}, used: map[slot]uint64{},
	}
}

func (c *Cache) path(name string) string { return filepath.Join(c.dir, name) }

// Load reads the folder, once and before any other change. It removes what a power cut
// has left, and the entries that are not wanted.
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
			entries, live[f.Name()], live[e.Body] = append(entries, e), true, true
		}
	}
	for _, f := range files {
		if suffix := filepath.Ext(f.Name()); !live[f.Name()] && (suffix == entrySuffix || suffix == bodySuffix) {
			_ = os.Remove(c.path(f.Name())) // it is never read, and is tried again next time
		}
	}
	slices.SortFunc(entries, func(a, b *Entry) int { return a.Stored.Compare(b.Stored) })
	for _, e := range entries {
		c.index(e)
	}
	return nil
}

// Later returns the folder of a later format that lies beside this one, or "".
func (c *Cache) Later() string {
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

// read returns nil for all but a whole entry.
func (c *Cache) read(name string) *Entry {
	if !strings.HasSuffix(name, entrySuffix) {
		return nil
	}
	text, err := os.ReadFile(c.path(name))
	if err != nil {
		return nil
	}
	e := parseEntry(text)
	if e == nil || slotOf(e).file() != name {
		return nil
	}
	if body, err := os.Stat(c.path(e.Body)); err != nil || body.Size() != e.Offset+e.Size {
		return nil
	}
	return e
}

func parseEntry(text []byte) *Entry {
	e := &Entry{}
	if json.Unmarshal(text, e) != nil || e.Header == nil || Storable(e.Status, e.Header) != nil ||
		e.Offset < 0 || e.Size < 0 || filepath.Base(e.Body) != e.Body || filepath.Ext(e.Body) != bodySuffix {
		return nil
	}
	// Only the wall clock knows for how long the daemon was off.
	e.Unsure = true
	e.Begin(time.Duration(e.AgeMS)*time.Millisecond + min(max(0, time.Since(e.Stored)), maxSeconds*time.Second))
	return e
}

// Own returns the copy that came from the origin, or nil.
func (c *Cache) Own(url string) *Entry { return c.get(slot{url, false}) }

func (c *Cache) get(s slot) *Entry {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.entries[s] != nil {
		c.uses++
		c.used[s] = c.uses
	}
	return c.entries[s]
}

// Best returns the copy to use while the origin is out of reach, or nil: the origin's
// while it is fresh, and otherwise the younger.
func (c *Cache) Best(url string, suits func(*Entry) bool) (best *Entry) {
	for _, e := range []*Entry{c.Own(url), c.get(slot{url, true})} {
		if e != nil && e.Usable() && suits(e) && (best == nil || !best.Fresh() && e.Age() < best.Age()) {
			best = e
		}
	}
	return best
}

// List returns the entries, by URL.
func (c *Cache) List() []*Entry {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.SortedFunc(maps.Values(c.entries), func(a, b *Entry) int {
		return strings.Compare(a.URL+" "+a.Neighbour, b.URL+" "+b.Neighbour)
	})
}

// Usage returns how many entries there are, and what they count against the quota.
func (c *Cache) Usage() (entries int, bytes uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.entries), uint64(c.bytes)
}

// A Body is open for reading, even if its entry is then removed.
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
