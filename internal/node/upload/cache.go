package upload

import (
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/bits-and-blooms/bitset"

	"broadside/bulk"
	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/node/monitor"
	"broadside/internal/node/workqueue"
	"broadside/internal/proto/wire"
)

const (
	// chunkBlocks is how many blocks are read at once.
	chunkBlocks = 32
	// cacheSize holds a window that is about to be sent, and the blocks before it that may
	// have to be sent again.
	cacheSize = 4 << 20
	// maxLoading keeps new reads from pushing out a chunk before it is used.
	maxLoading = cacheSize / 2
	// chunkOverhead is about the memory that a chunk takes besides its data.
	chunkOverhead = 512
	maxFreeChunks = 4
	// failurePause is how long a file that could not be read is not served.
	failurePause = 2 * time.Second
	// maxUrgentSize is the size up to which sending a file is quicker than waiting for a
	// broadcast repair.
	maxUrgentSize = 256 << 10
)

// A blockCache is the bulk.Source of all peers. It holds blocks that the store has verified,
// and reads them ahead of need so that the radio never waits for the disk.
type blockCache struct {
	cfg      Config
	onLoaded func()

	chunks map[chunkID]*chunk
	// lru is the head of a ring of the loaded chunks. lru.next was used last, and lru.prev
	// longest ago.
	lru     chunk
	size    int // the memory of all chunks
	loading int // the memory of those that are not loaded yet
	free    []*chunk
	failed  map[bulk.Key]time.Duration // until when each blob is not served
	readers int                        // the peers among which the read-ahead is divided
}

type chunkID struct {
	key   bulk.Key
	first uint32 // block
}

// A chunk is consecutive blocks of a blob. It is used again with its buffer and its two
// functions, so that sending allocates nothing.
type chunk struct {
	id      chunkID
	end     uint32             // the block after its last
	cert    *certs.Certificate // of a whole file, or nil if the blocks come from part
	part    filestore.Part
	present *bitset.BitSet // the blocks that part had, counted from id.first; nil for all
	layout  certs.Layout
	start   int64 // the offset of data, as layout counts it
	data    []byte
	err     error

	next, prev *chunk // in the ring; nil while it is loading

	read   func()
	loaded func(now time.Duration)
}

func (ch *chunk) has(key bulk.Key, n uint32) bool {
	return ch != nil && ch.id.key == key && ch.id.first <= n && n < ch.end
}

func (ch *chunk) memory() int { return cap(ch.data) + chunkOverhead }

func (ch *chunk) unlink() {
	ch.prev.next, ch.next.prev = ch.next, ch.prev
	ch.prev, ch.next = nil, nil
}

func (ch *chunk) linkAfter(prev *chunk) {
	ch.prev, ch.next = prev, prev.next
	ch.prev.next, ch.next.prev = ch, ch
}

// newBlockCache returns an empty cache, which calls onLoaded after each read.
func newBlockCache(cfg Config, onLoaded func()) *blockCache {
	c := &blockCache{cfg: cfg, onLoaded: onLoaded, chunks: map[chunkID]*chunk{}, failed: map[bulk.Key]time.Duration{}}
	c.lru.next, c.lru.prev = &c.lru, &c.lru
	return c
}

func (c *blockCache) tick(now time.Duration, readers int) {
	maps.DeleteFunc(c.failed, func(_ bulk.Key, until time.Duration) bool { return until <= now })
	c.readers = readers
}

// freeMemory gives all the memory back.
func (c *blockCache) freeMemory() {
	c.shrink(0)
	c.free = nil
}

// readAhead returns each peer's portion of the cache, in blocks.
func (c *blockCache) readAhead() int { return max(chunkBlocks, wire.Window/max(c.readers, 1)) }

// certificate returns the certificate of a whole file with this content, or nil.
func (c *blockCache) certificate(key bulk.Key) *certs.Certificate {
	if _, failed := c.failed[key]; failed {
		return nil
	}
	return c.cfg.Inventory.SharedBlob(key)
}

// part finds an encoding, or a file that has arrived only in part.
func (c *blockCache) part(key bulk.Key) (filestore.Part, bool) {
	if _, failed := c.failed[key]; failed {
		return filestore.Part{}, false
	}
	return c.cfg.Store.FindPart(key)
}

// isUrgent reports whether a blob should not wait for a broadcast repair.
func (c *blockCache) isUrgent(key bulk.Key) bool {
	cert := c.certificate(key)
	return cert != nil && cert.Priority > 0 && cert.Size <= maxUrgentSize
}

// Size implements bulk.Source.
func (c *blockCache) Size(key bulk.Key) (uint64, bool) {
	if cert := c.certificate(key); cert != nil {
		return cert.Size, true
	}
	part, ok := c.part(key)
	return part.Blob.Size, ok
}

// Block implements bulk.Source.
func (c *blockCache) Block(key bulk.Key, n uint32) []byte {
	ch := c.lru.next
	if !ch.has(key, n) {
		ch = c.find(key, n)
		if ch == nil {
			c.load(key, n)
			return nil
		}
		if ch.next == nil {
			return nil // It is still loading.
		}
		ch.unlink()
		ch.linkAfter(&c.lru)
	}
	if ch.present != nil && !ch.present.Test(uint(n-ch.id.first)) {
		if c.certificate(key) != nil || c.cfg.Store.HasBlock(ch.part, n) {
			// The block has arrived since the chunk was read.
			c.evict(ch)
			c.load(key, n)
		}
		return nil
	}
	return ch.data[ch.layout.Offset(n)-ch.start : ch.layout.Offset(n+1)-ch.start]
}

// find returns the chunk of a block, or nil. A small file is one chunk, however many blocks it has.
func (c *blockCache) find(key bulk.Key, n uint32) *chunk {
	if ch := c.chunks[chunkID{key, 0}]; ch.has(key, n) {
		return ch
	}
	return c.chunks[chunkID{key, n - n%chunkBlocks}]
}

// load has the worker read the chunk of a block, if the store has that block.
func (c *blockCache) load(key bulk.Key, block uint32) {
	if c.loading >= maxLoading {
		return
	}
	cert, part := c.certificate(key), filestore.Part{}
	if cert != nil {
		part.Blob.Size = cert.Size
	} else {
		part, _ = c.part(key)
		if !c.cfg.Store.HasBlock(part, block) {
			return
		}
	}
	layout := certs.NewLayout(part.Blob.Size)
	first, end := uint32(0), layout.Blocks() // The store can check a small file only as a whole.
	if layout.Nodes() > 1 {
		first = block - block%chunkBlocks
		end = min(first+chunkBlocks, end)
	}
	size := int(layout.Offset(end) - layout.Offset(first))
	c.shrink(cacheSize - size)

	ch := c.newChunk(size)
	ch.id, ch.end = chunkID{key, first}, end
	ch.cert, ch.part, ch.present = cert, part, nil
	ch.layout, ch.start = layout, layout.Offset(first)
	c.chunks[ch.id] = ch
	c.size += ch.memory()
	c.loading += ch.memory()
	c.cfg.Worker.Do(workqueue.Read, ch.read, ch.loaded)
}

// newChunk uses an evicted chunk again if one has about the right size.
func (c *blockCache) newChunk(size int) *chunk {
	if i := slices.IndexFunc(c.free, func(ch *chunk) bool { return size <= cap(ch.data) && cap(ch.data) <= size+size/4 }); i >= 0 {
		ch := c.free[i]
		c.free = slices.Delete(c.free, i, i+1)
		ch.data = ch.data[:size]
		return ch
	}
	ch, store := &chunk{data: slices.Grow([]byte(nil), size)[:size]}, c.cfg.Store
	ch.read = func() {
		if ch.cert != nil {
			_, ch.err = store.Read(ch.cert, ch.data, ch.id.first, ch.end)
		} else {
			_, ch.present, ch.err = store.ReadPart(ch.part, ch.data, ch.id.first, ch.end)
		}
	}
	ch.loaded = func(now time.Duration) { c.loaded(now, ch) }
	return ch
}

func (c *blockCache) loaded(now time.Duration, ch *chunk) {
	c.loading -= ch.memory()
	ch.linkAfter(&c.lru)
	if ch.err != nil {
		c.evict(ch)
		c.readFailed(now, ch.id.key, ch.err)
	} else if _, served := c.Size(ch.id.key); !served {
		c.evict(ch) // Its provider's key may have been revoked during the read.
	}
	c.onLoaded()
}

func (c *blockCache) readFailed(now time.Duration, key bulk.Key, err error) {
	c.failed[key] = now + failurePause
	c.cfg.Monitor.CountDrop(monitor.UnreadableFile)
	if errors.Is(err, certs.ErrAltered) {
		c.cfg.Monitor.Log.Warn("a stored file is damaged and will be fetched again", "error", err)
		c.cfg.Inventory.Refresh(now)
	}
}

// shrink evicts the chunks that were used longest ago, until the cache is no larger than size.
func (c *blockCache) shrink(size int) {
	for c.size > size && c.lru.prev != &c.lru {
		c.evict(c.lru.prev)
	}
}

func (c *blockCache) evict(ch *chunk) {
	ch.unlink()
	delete(c.chunks, ch.id)
	c.size -= ch.memory()
	if len(c.free) == maxFreeChunks {
		c.free = slices.Delete(c.free, 0, 1)
	}
	c.free = append(c.free, ch)
}
