package node

import (
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/bits-and-blooms/bitset"

	"broadside/bulk"
	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/proto/wire"
)

const (
	chunkBlocks = 32
	// cacheSize holds a window that is about to be sent, and the stretch before
	// it that may need repair.
	cacheSize = 4 << 20
	// maxLoading keeps new reads from pushing out a chunk before it is used.
	maxLoading = cacheSize / 2
	// chunkOverhead is about what a chunk takes besides its data.
	chunkOverhead = 512
	maxFreeChunks = 4
	// failurePause is how long a file that could not be read is not served.
	failurePause = 2 * time.Second
)

// A chunkCache is the bulk.Source of all peers: verified blocks, read ahead of
// need so that the radio never waits for the disk.
type chunkCache struct {
	node    *Node
	chunks  map[chunkID]*chunk
	ring    chunk // of the loaded chunks: ring.next was used last, ring.prev longest ago
	size    int   // of all chunks
	loading int   // of those not loaded yet
	free    []*chunk
	failed  map[bulk.Key]time.Duration
	senders int
}

type chunkID struct {
	key   bulk.Key
	first uint32 // block
}

// A chunk is consecutive blocks of a blob. It is used again with its buffer and
// its two functions, so that sending allocates nothing.
type chunk struct {
	id         chunkID
	end        uint32             // block
	cert       *certs.Certificate // of a file in place, or else nil for part
	part       filestore.Part
	held       *bitset.BitSet // the blocks that a part had, from the first; nil for all
	layout     certs.Layout
	start      int64 // of data in the packed form
	data       []byte
	err        error
	next, prev *chunk // nil while loading

	read   func()
	loaded func(now time.Duration)
}

func (ch *chunk) has(key bulk.Key, n uint32) bool {
	return ch != nil && ch.id.key == key && ch.id.first <= n && n < ch.end
}

func (ch *chunk) weight() int { return cap(ch.data) + chunkOverhead }

func (ch *chunk) unlink() {
	ch.prev.next, ch.next.prev = ch.next, ch.prev
	ch.prev, ch.next = nil, nil
}

func (ch *chunk) linkAfter(prev *chunk) {
	ch.prev, ch.next = prev, prev.next
	ch.prev.next, ch.next.prev = ch, ch
}

func (c *chunkCache) init(n *Node) {
	*c = chunkCache{node: n, chunks: map[chunkID]*chunk{}, failed: map[bulk.Key]time.Duration{}}
	c.ring.next, c.ring.prev = &c.ring, &c.ring
}

func (c *chunkCache) tick(now time.Duration, senders int) {
	maps.DeleteFunc(c.failed, func(_ bulk.Key, until time.Duration) bool { return until <= now })
	c.senders = senders
	if len(c.node.peers) == 0 {
		c.shrink(0)
		c.free = nil
	}
}

// readAhead returns each sender's share of the cache, in blocks.
func (c *chunkCache) readAhead() int { return max(chunkBlocks, wire.Window/max(c.senders, 1)) }

func (c *chunkCache) certificate(key bulk.Key) *certs.Certificate {
	if _, failed := c.failed[key]; failed || len(c.node.library.blobs[key]) == 0 {
		return nil
	}
	return c.node.library.blobs[key][0]
}

// urgent reports whether a blob has priority, and is so small that waiting for a
// shared repair would take longer than sending it.
func (c *chunkCache) urgent(key bulk.Key) bool {
	const maxSize = 256 << 10
	cert := c.certificate(key)
	if cert == nil {
		return false
	}
	return cert.Priority > 0 && cert.Size <= maxSize
}

func (c *chunkCache) Size(key bulk.Key) (uint64, bool) {
	if cert := c.certificate(key); cert != nil {
		return cert.Size, true
	}
	part, ok := c.part(key)
	return part.Blob.Size, ok
}

func (c *chunkCache) part(key bulk.Key) (filestore.Part, bool) {
	if _, failed := c.failed[key]; failed {
		return filestore.Part{}, false
	}
	return c.node.cfg.Store.FindPart(key)
}

func (c *chunkCache) Block(key bulk.Key, n uint32) []byte {
	ch := c.ring.next
	if !ch.has(key, n) {
		ch = c.chunks[chunkID{key, 0}]
		if !ch.has(key, n) {
			ch = c.chunks[chunkID{key, n - n%chunkBlocks}]
		}
		if ch == nil {
			c.load(key, n)
		}
		if ch == nil || ch.next == nil {
			return nil
		}
		ch.unlink()
		ch.linkAfter(&c.ring)
	}
	if ch.held != nil && !ch.held.Test(uint(n-ch.id.first)) {
		if c.certificate(key) != nil || c.node.cfg.Store.HasBlock(ch.part, n) {
			c.evict(ch) // it has arrived since
			c.load(key, n)
		}
		return nil
	}
	return ch.data[ch.layout.Offset(n)-ch.start : ch.layout.Offset(n+1)-ch.start]
}

func (c *chunkCache) load(key bulk.Key, block uint32) {
	if c.loading >= maxLoading {
		return
	}
	cert, part := c.certificate(key), filestore.Part{}
	if cert != nil {
		part.Blob.Size = cert.Size
	} else if part, _ = c.part(key); !c.node.cfg.Store.HasBlock(part, block) {
		return
	}
	layout := certs.NewLayout(part.Blob.Size)
	first, end := uint32(0), layout.Blocks() // the store checks a small file as a whole
	if layout.Nodes() > 1 {
		first = block - block%chunkBlocks
		end = min(first+chunkBlocks, end)
	}
	size := int(layout.Offset(end) - layout.Offset(first))
	c.shrink(cacheSize - size)
	ch := c.newChunk(size)
	ch.id, ch.end, ch.cert, ch.layout, ch.start = chunkID{key, first}, end, cert, layout, layout.Offset(first)
	ch.part, ch.held = part, nil
	c.chunks[ch.id], c.size, c.loading = ch, c.size+ch.weight(), c.loading+ch.weight()
	c.node.cfg.Worker.Do(laneRead, ch.read, ch.loaded)
}

// newChunk reuses an evicted chunk if one is about the right size.
func (c *chunkCache) newChunk(size int) *chunk {
	if i := slices.IndexFunc(c.free, func(ch *chunk) bool { return size <= cap(ch.data) && cap(ch.data) <= size+size/4 }); i >= 0 {
		ch := c.free[i]
		c.free, ch.data = slices.Delete(c.free, i, i+1), ch.data[:size]
		return ch
	}
	ch, store := &chunk{data: slices.Grow([]byte(nil), size)[:size]}, c.node.cfg.Store
	ch.read = func() {
		if ch.cert != nil {
			_, ch.err = store.Read(ch.cert, ch.data, ch.id.first, ch.end)
		} else {
			_, ch.held, ch.err = store.ReadPart(ch.part, ch.data, ch.id.first, ch.end)
		}
	}
	ch.loaded = func(now time.Duration) { c.loaded(now, ch) }
	return ch
}

func (c *chunkCache) loaded(now time.Duration, ch *chunk) {
	c.loading -= ch.weight()
	ch.linkAfter(&c.ring)
	if ch.err != nil {
		c.evict(ch)
		c.node.readFailed(now, ch.id.key, ch.err)
	} else if _, served := c.Size(ch.id.key); !served {
		c.evict(ch) // its key may have been retired during the read
	}
	c.node.wakeSenders()
}

func (n *Node) readFailed(now time.Duration, key bulk.Key, err error) {
	n.chunks.failed[key] = now + failurePause
	n.counters.Dropped["unreadable_file"]++
	if errors.Is(err, certs.ErrAltered) {
		n.cfg.Log.Warn("a stored file is damaged and will be fetched again", "error", err)
		n.refresh(now)
	}
}

func (c *chunkCache) shrink(size int) {
	for c.size > size && c.ring.prev != &c.ring {
		c.evict(c.ring.prev)
	}
}

func (c *chunkCache) evict(ch *chunk) {
	ch.unlink()
	delete(c.chunks, ch.id)
	c.size -= ch.weight()
	if len(c.free) == maxFreeChunks {
		c.free = slices.Delete(c.free, 0, 1)
	}
	c.free = append(c.free, ch)
}
