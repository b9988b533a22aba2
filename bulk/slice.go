package bulk

import (
	"encoding/binary"

	"broadside/certs"
)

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
