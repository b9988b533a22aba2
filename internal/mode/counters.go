package mode

import (
	"maps"
	"sync"
)

// Counters is a set of named counters. The zero value is ready to use, and it is safe for
// concurrent use.
type Counters struct {
	mu     sync.Mutex
	counts map[string]uint64
}

// Add adds n to a counter. The name must be a constant, and never text from a peer.
func (c *Counters) Add(name string, n uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.counts == nil {
		c.counts = map[string]uint64{}
	}
	c.counts[name] += n
}

// Snapshot returns a copy of all the counters.
func (c *Counters) Snapshot() map[string]uint64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return maps.Clone(c.counts)
}
