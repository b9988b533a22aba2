package mode

import (
	"maps"
	"sync"
)

// Counters count by name. The zero value is ready, and safe for concurrent use.
type Counters struct {
	mu     sync.Mutex
	counts map[string]uint64
}

// Add counts n more. The name is a constant, never text from a peer.
func (c *Counters) Add(name string, n uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.counts == nil {
		c.counts = map[string]uint64{}
	}
	c.counts[name] += n
}

// Snapshot returns a copy, for a Report.
func (c *Counters) Snapshot() map[string]uint64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return maps.Clone(c.counts)
}
