package node_test

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"broadside/certs"
	"broadside/internal/base/osfile"
	"broadside/internal/test/must"
)

// sparseBlob makes random content for the data blocks with the given numbers. It returns those
// blocks, the tree nodes above them, and the root. The hashes of all other blocks are left as
// zero, so that the test need not hash gigabytes.
func (w *world) sparseBlob(c *certs.Certificate, data []uint32) (blocks map[uint32][]byte, root certs.Hash) {
	layout := certs.NewLayout(c.Size)
	salt := c.Blob().Salt
	hash := func(n uint32) []byte {
		sum := sha256.Sum256(slices.Concat(binary.BigEndian.AppendUint32(salt[:], n), blocks[n]))
		return sum[:len(root)]
	}
	blocks = map[uint32][]byte{}
	for _, n := range data {
		blocks[n] = w.RandomBytes(layout.Len(n))
		for ; n > 0; n = layout.Parent(n) {
			parent, firstChild := layout.Parent(n), n
			for firstChild > 1 && layout.Parent(firstChild-1) == parent {
				firstChild--
			}
			if blocks[parent] == nil {
				blocks[parent] = make([]byte, layout.Len(parent))
			}
			copy(blocks[parent][int(n-firstChild)*len(root):], hash(n))
		}
	}
	return blocks, certs.Hash(hash(0))
}

// This test matters most in a 32-bit build, where an int cannot hold these offsets.
func TestBlocksAroundTwoAndFourGiBAreWrittenAtTheRightOffsets(t *testing.T) {
	w := newWorld(t, 1)
	catalogue := w.PublishOne("map", 1)[:1]
	c := certs.Certificate{Name: "map", Version: 2, Size: 1<<32 + 1, SHA256: [32]byte{1}}
	layout := certs.NewLayout(c.Size)
	var data []uint32
	for _, offset := range []int64{0, 1 << 31, 1<<31 + certs.BlockSize, 1<<32 - certs.BlockSize, 1 << 32} {
		data = append(data, layout.Nodes()+uint32(offset/certs.BlockSize))
	}
	blocks, root := w.sparseBlob(&c, data)
	c.Root = root
	if free, _, _ := osfile.DiskSpace(t.TempDir()); free < c.Size {
		t.Skip("not run: the store needs 4 GiB of free space to accept this file, although it writes very little of it")
	}
	sender := w.addCarIn(t.TempDir(), "*").install(catalogue)
	receiver := w.addCarIn(t.TempDir(), "*")
	signed := must.Get(w.Signer.Sign([]certs.Certificate{c}))[0]
	c = signed.Certificate
	in := must.Get(sender.Store.Begin(signed))
	for _, n := range slices.Sorted(maps.Keys(blocks)) {
		must.NoError(t, in.Write(n, n+1, blocks[n]))
	}
	in.Close()
	sender.restart()
	w.connectAll(clean)
	w.waitFor(5*time.Second, "the blocks", func() bool { return receiver.Store.Have(&c, certs.Plain).Count() == uint(len(data)) })
	receiver.restart()
	if got := receiver.Report().Files()[0].Incoming; got.Size != c.Size || receiver.Store.Have(&c, certs.Plain).Count() != uint(len(data)) {
		t.Errorf("after a restart: %+v", got)
	}
	part := must.Get(os.Open(must.Get(filepath.Glob(filepath.Join(receiver.dir, "incoming", "*")))[0]))
	defer part.Close()
	for _, n := range data {
		got := make([]byte, layout.Len(n))
		must.Get(part.ReadAt(got, int64(n-layout.Nodes())*certs.BlockSize))
		if !bytes.Equal(got, blocks[n]) {
			t.Errorf("block %d is not in its place", n)
		}
	}
}
