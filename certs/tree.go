package certs

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
)

// A Hash is a salted SHA-256, truncated to 128 bits. Every hash includes the salt and the
// block number, so an attacker cannot attack many blocks with one search.
type Hash [hashSize]byte

// A Blob is a sequence of bytes that is identified by the root of its hash tree.
type Blob struct {
	Size uint64
	Salt Hash
	Root Hash
}

// A BlobID names a blob.
type BlobID [16]byte

// ID returns the blob's id.
func (b Blob) ID() BlobID {
	var size [8]byte
	binary.BigEndian.PutUint64(size[:], b.Size)
	sum := digest(contextBlob, size[:], b.Salt[:], b.Root[:])
	return BlobID(sum[:])
}

// String returns the id in hexadecimal.
func (id BlobID) String() string { return hex.EncodeToString(id[:]) }

// A Tree checks the blocks of one blob.
type Tree struct {
	Layout
	salt, root Hash
}

// Tree returns the blob's hash tree.
func (b Blob) Tree() Tree { return Tree{Layout: NewLayout(b.Size), salt: b.Salt, root: b.Root} }

// Verify reports whether block is block n of the blob. The parent must be the
// verified content of block Parent(n); it is not used for block 0.
func (t *Tree) Verify(n uint32, block, parent []byte) bool {
	want := t.root
	if n > 0 {
		want = Hash(parent[t.offsetInParent(n):])
	}
	return hashBlock(t.salt, n, block) == want
}

func hashBlock(salt Hash, n uint32, block []byte) Hash {
	var buf [sha256.Size]byte
	h := sha256.New()
	h.Write(binary.BigEndian.AppendUint32(append(buf[:0], salt[:]...), n))
	h.Write(block)
	return Hash(h.Sum(buf[:0]))
}

// BuildTree reads size bytes of data, writes the tree's nodes at their offsets in the
// packed form, and returns the root. Its memory use does not depend on size. A blob of at
// most BlockSize bytes has no nodes, so for such a blob nodes may be nil.
func BuildTree(nodes io.WriterAt, data io.Reader, size uint64, salt Hash) (Hash, error) {
	if size > MaxSize {
		return Hash{}, fmt.Errorf("%d bytes; the limit is %d", size, uint64(MaxSize))
	}
	b := treeBuilder{Layout: NewLayout(size), salt: salt, out: nodes}
	if size == 0 {
		return hashBlock(salt, 0, nil), nil
	}
	block := make([]byte, min(size, BlockSize))
	for n := b.Nodes(); n < b.Blocks(); n++ {
		if _, err := io.ReadFull(data, block[:b.Len(n)]); err != nil {
			if errors.Is(err, io.EOF) {
				err = io.ErrUnexpectedEOF
			}
			return Hash{}, err
		}
		if err := b.add(n, block[:b.Len(n)]); err != nil {
			return Hash{}, err
		}
	}
	return b.root, nil
}

type treeBuilder struct {
	Layout
	salt, root Hash
	out        io.WriterAt
	open       [maxLevels][]byte // the node being filled on each level
}

// add appends the hash of block n to its parent node. If that completes the parent, it
// writes the parent and adds it to the level above.
func (b *treeBuilder) add(n uint32, block []byte) error {
	hash := hashBlock(b.salt, n, block)
	if n == 0 {
		b.root = hash
		return nil
	}
	parent := b.Parent(n)
	level := b.level(parent)
	node := append(b.open[level], hash[:]...)
	if len(node) < b.Len(parent) {
		b.open[level] = node
		return nil
	}
	b.open[level] = node[:0]
	if _, err := b.out.WriteAt(node, b.Offset(parent)); err != nil {
		return err
	}
	return b.add(parent, node)
}
