// Package bulk moves blobs from a sender to a receiver, block by block, with
// bit-vector acknowledgements.
//
// The receiver leads. Each want message is its whole order: a window of blocks
// across as many blobs as it takes to fill it, with a bit for each slice that
// has arrived. The sender goes through the slices that the latest order lacks.
// Any order replaces all before it, so none has to arrive; and a receiver
// resumes, with any sender, just by ordering what it does not have.
//
// A Group joins a device's senders, and broadcasts what several receivers have
// ordered. They order just as they would alone.
//
// The package is pure. It has no socket, disk, clock or goroutine: time, as a
// duration since any fixed moment, comes in as an argument, and messages to
// send come out.
package bulk

import (
	"encoding/binary"
	"time"

	"broadside/certs"
)

// Timeout is the silence after which a peer counts as gone.
const Timeout = 2 * time.Second

// Window is the most blocks that a receiver orders at once: 2.8 MB, or 0.6 s at
// 54 Mbit/s. The sender reads that far ahead, so it rides out a card's stall.
const Window = 1280

// A block has one hash but travels as slices, so that progress carries over
// between links with different frame sizes. Slice i of block n has the number
// n*slicesPerBlock + i. A short block has fewer, and the other numbers go unused.
const (
	slicesPerBlock = 3
	sliceSize      = certs.BlockSize / slicesPerBlock
)

// A Key names a blob in an order: the start of its certs.BlobID.
type Key [8]byte

// KeyOf returns a blob's key.
func KeyOf(blob certs.Blob) Key {
	id := blob.ID()
	return Key(id[:])
}

// tag is how data names its blob. It need only tell apart the blobs of one
// order, and what it gets wrong the hash tree refuses.
func (k Key) tag() uint32 { return binary.BigEndian.Uint32(k[:]) }

// sliceBounds returns where a slice lies in its block; nowhere if it is unused.
func sliceBounds(l *certs.Layout, slice uint32) (start, end int) {
	size := l.Len(slice / slicesPerBlock)
	start = min(int(slice%slicesPerBlock)*sliceSize, size)
	return start, min(start+sliceSize, size)
}

// sliceMask returns a bit for each slice of block n.
func sliceMask(l *certs.Layout, n uint32) uint8 {
	return 1<<((l.Len(n)+sliceSize-1)/sliceSize) - 1
}
