package bulk

import (
	"encoding/binary"

	"broadside/certs"
)

// A block has one hash, but is sent as slices, so that progress is kept between links with
// different frame sizes. Slice i of block n has the number n*slicesPerBlock + i. A short
// block has fewer slices, and its other slice numbers are unused.
const (
	slicesPerBlock = 3
	sliceSize      = certs.BlockSize / slicesPerBlock
)

// A Key identifies a blob in an order. It is the start of the blob's certs.BlobID.
type Key [8]byte

// KeyOf returns a blob's key.
func KeyOf(blob certs.Blob) Key {
	id := blob.ID()
	return Key(id[:])
}

// tag returns the shorter name by which a data message identifies its blob. It only has to
// distinguish the blobs of one order. If a slice goes to the wrong blob, the hash tree
// rejects its block.
func (k Key) tag() uint32 { return binary.BigEndian.Uint32(k[:]) }

// sliceBounds returns the byte range of a slice within its block. The range is empty for
// an unused slice number.
func sliceBounds(l *certs.Layout, slice uint32) (start, end int) {
	size := l.Len(slice / slicesPerBlock)
	start = min(int(slice%slicesPerBlock)*sliceSize, size)
	return start, min(start+sliceSize, size)
}

// sliceMask returns a bit for each slice of block n.
func sliceMask(l *certs.Layout, n uint32) uint8 {
	return 1<<((l.Len(n)+sliceSize-1)/sliceSize) - 1
}
