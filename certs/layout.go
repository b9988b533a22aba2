package certs

// BlockSize is the size of a full data block, which is three slices of 741 bytes. Two
// slices fill a frame of 1,500 bytes, and three fit in a frame of 2,304 bytes.
const BlockSize = 2223

// MaxSize is the size of the largest file, in bytes.
const MaxSize = 64 << 30

const (
	hashSize = 16
	fanout   = BlockSize / hashSize
	nodeSize = fanout * hashSize
	// maxLevels is the level of data blocks plus the four levels of nodes that a file of
	// MaxSize needs.
	maxLevels = 5
)

// A Layout numbers the blocks of a blob. The nodes of the hash tree come first, level by
// level from the top, and then the data. A blob of at most one block has no nodes.
//
// The blocks concatenated in that order are called the blob's packed form.
type Layout struct {
	size   uint64
	levels int
	first  [maxLevels + 1]uint32 // the first block of each level; first[levels] is the end
	offset [maxLevels + 1]int64  // the same positions as byte offsets in the packed form
}

// NewLayout returns the layout of a blob of size bytes, at most MaxSize.
func NewLayout(size uint64) Layout {
	l := Layout{size: size, levels: 1}
	// counts has the number of blocks on each level, from the data upwards.
	counts := [maxLevels]uint32{uint32((size + BlockSize - 1) / BlockSize)}
	for ; counts[l.levels-1] > 1; l.levels++ {
		counts[l.levels] = (counts[l.levels-1] + fanout - 1) / fanout
	}
	for level := range l.levels {
		height, bytes := l.levels-1-level, int64(size)
		if height > 0 {
			bytes = int64(counts[height-1]) * hashSize
		}
		l.first[level+1] = l.first[level] + counts[height]
		l.offset[level+1] = l.offset[level] + bytes
	}
	return l
}

// Nodes returns the number of tree nodes, which is also the number of the
// first data block.
func (l *Layout) Nodes() uint32 { return l.first[l.levels-1] }

// Blocks returns the number of nodes and data blocks together.
func (l *Layout) Blocks() uint32 { return l.first[l.levels] }

// Offset returns where block n starts in the packed form. For n equal to Blocks, it
// returns the size of the packed form.
func (l *Layout) Offset(n uint32) int64 {
	if n >= l.Blocks() {
		return l.offset[l.levels]
	}
	level, stride := l.level(n), int64(nodeSize)
	if level == l.levels-1 {
		stride = BlockSize
	}
	return l.offset[level] + int64(n-l.first[level])*stride
}

// Len returns the size of block n in bytes.
func (l *Layout) Len(n uint32) int { return int(l.Offset(n+1) - l.Offset(n)) }

// Parent returns the node that holds the hash of block n. n must not be 0, because the
// hash of block 0 is the root.
func (l *Layout) Parent(n uint32) uint32 {
	level := l.level(n)
	return l.first[level-1] + (n-l.first[level])/fanout
}

// Span returns the data blocks under block n, from first up to but not
// including end.
func (l *Layout) Span(n uint32) (first, end uint32) {
	level, width := l.level(n), uint32(1)
	for range l.levels - 1 - level {
		width *= fanout
	}
	first = l.Nodes() + (n-l.first[level])*width
	return first, min(first+width, l.Blocks())
}

// offsetInParent returns where the hash of block n starts in its parent node.
func (l *Layout) offsetInParent(n uint32) int { return int((n-l.first[l.level(n)])%fanout) * hashSize }

func (l *Layout) level(n uint32) int {
	level := l.levels - 1
	for n < l.first[level] {
		level--
	}
	return level
}
