package node

import (
	"container/list"
	"errors"
	"maps"
	"slices"
	"time"

	"broadside/bulk"
	"broadside/certs"
)

const (
	chunkBlocks = 32
	// cacheSize holds a window that is about to be sent, and the stretch before
	// it that may need repair.
	cacheSize = 4 << 20
	// maxLoading keeps new reads from pushing out a chunk before it is used.
	maxLoading = cacheSize / 2
	// failurePause is how long a file that could not be read is not served.
	failurePause = 2 * time.Second
)

// A chunkCache is the bulk.Source of all peers: verified blocks, read ahead of
// need so that the radio never waits for the disk.
type chunkCache struct {
	node    *Node
	chunks  map[chunkID]*chunk
	byUse   list.List // of loaded *chunk, the most recent first
	latest  *chunk
	size    int // of all chunks
	loading int // of those not loaded yet
	free    [][]byte
	failed  map[bulk.Key]time.Duration
	senders int
}

type chunkID struct {
	key   bulk.Key
	first uint32 // block
}

type chunk struct {
	id     chunkID
	end    uint32 // block
	layout certs.Layout
	start  int64 // of data in the packed form
	data   []byte
	use    *list.Element // nil while loading
}

func (c *chunkCache) init(n *Node) {
	*c = chunkCache{node: n, chunks: map[chunkID]*chunk{}, failed: map[bulk.Key]time.Duration{}}
}

func (c *chunkCache) tick(now time.Duration, senders int) {
	maps.DeleteFunc(c.failed, func(_ bulk.Key, until time.Duration) bool { return until <= now })
	if c.senders = senders; len(c.node.peers) == 0 {
		c.shrink(0)
		c.free = nil
	}
}

// readAhead returns each sender's share of the cache, in blocks.
func (c *chunkCache) readAhead() int {
	return max(chunkBlocks, bulk.Window/max(c.senders, 1))
}

func (c *chunkCache) certificate(key bulk.Key) *certs.Certificate {
	if _, failed := c.failed[key]; failed || len(c.node.library.blobs[key]) == 0 {
		return nil
	}
	return c.node.library.blobs[key][0]
}

func (c *chunkCache) Size(key bulk.Key) (uint64, bool) {
	if cert := c.certificate(key); cert != nil {
		return cert.Size, true
	}
	return 0, false
}

func (c *chunkCache) Block(key bulk.Key, n uint32) []byte {
	ch := c.latest
	if !ch.has(key, n) {
		if ch = c.chunks[chunkID{key, 0}]; !ch.has(key, n) {
			ch = c.chunks[chunkID{key, n - n%chunkBlocks}]
		}
		if ch == nil {
			c.load(key, n)
		}
		if ch == nil || ch.use == nil {
			return nil
		}
		c.latest = ch
		c.byUse.MoveToFront(ch.use)
	}
	return ch.data[ch.layout.Offset(n)-ch.start : ch.layout.Offset(n+1)-ch.start]
}

func (ch *chunk) has(key bulk.Key, n uint32) bool {
	return ch != nil && ch.id.key == key && ch.id.first <= n && n < ch.end
}

func (c *chunkCache) load(key bulk.Key, block uint32) {
	cert := c.certificate(key)
	if cert == nil || c.loading >= maxLoading {
		return
	}
	layout := certs.NewLayout(cert.Size)
	first, end := uint32(0), layout.Blocks() // the store checks a small file as a whole
	if layout.Nodes() > 1 {
		first = block - block%chunkBlocks
		end = min(first+chunkBlocks, end)
	}
	id := chunkID{key, first}
	ch := &chunk{id: id, end: end, layout: layout, start: layout.Offset(first)}
	size := int(ch.layout.Offset(end) - ch.start)
	c.shrink(cacheSize - size)
	ch.data = c.buffer(size)
	c.chunks[id], c.size, c.loading = ch, c.size+cap(ch.data), c.loading+size

	n := c.node
	var err error
	n.cfg.Worker.Do(laneRead, func() { _, err = n.cfg.Store.Read(cert, ch.data, first, end) }, func(now time.Duration) {
		c.loading -= size
		ch.use = c.byUse.PushFront(ch)
		if err != nil {
			c.evict(ch)
			n.readFailed(now, id.key, err)
		}
		for _, p := range n.peers {
			p.starved = false
		}
	})
}

func (n *Node) readFailed(now time.Duration, key bulk.Key, err error) {
	n.chunks.failed[key] = now + failurePause
	n.counters.Dropped["unreadable_file"]++
	if errors.Is(err, certs.ErrAltered) {
		n.cfg.Log.Warn("a stored file is damaged and will be fetched again", "error", err)
		n.refresh(now)
	}
}

// buffer reuses an evicted buffer if one is about the right size.
func (c *chunkCache) buffer(size int) []byte {
	i := slices.IndexFunc(c.free, func(b []byte) bool { return size <= cap(b) && cap(b) <= size+size/4 })
	if i < 0 {
		return slices.Grow([]byte(nil), size)[:size]
	}
	b := c.free[i]
	c.free = slices.Delete(c.free, i, i+1)
	return b[:size]
}

func (c *chunkCache) shrink(size int) {
	for c.size > size && c.byUse.Len() > 0 {
		c.evict(c.byUse.Back().Value.(*chunk))
	}
}

func (c *chunkCache) evict(ch *chunk) {
	const maxFree = 4
	c.byUse.Remove(ch.use)
	delete(c.chunks, ch.id)
	c.size, c.latest = c.size-cap(ch.data), nil
	if len(c.free) == maxFree {
		c.free = slices.Delete(c.free, 0, 1)
	}
	c.free = append(c.free, ch.data)
}
