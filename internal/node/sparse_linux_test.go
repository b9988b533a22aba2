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
	"broadside/internal/node/sim"
	"broadside/internal/test/must"
)

// sparseBlob returns the given data blocks with the nodes above them, and their root.
// The hashes of all other blocks are zero, so no gigabyte has to be hashed.
func (r *road) sparseBlob(c *certs.Certificate, data []uint32) (blocks map[uint32][]byte, root certs.Hash) {
	layout, salt := certs.NewLayout(c.Size), c.Blob().Salt
	hash := func(n uint32) []byte {
		sum := sha256.Sum256(slices.Concat(binary.BigEndian.AppendUint32(salt[:], n), blocks[n]))
		return sum[:len(root)]
	}
	blocks = map[uint32][]byte{}
	for _, n := range data {
		for blocks[n] = r.RandomBytes(layout.Len(n)); n > 0; n = layout.Parent(n) {
			parent, eldest := layout.Parent(n), n
			for eldest > 1 && layout.Parent(eldest-1) == parent {
				eldest--
			}
			if blocks[parent] == nil {
				blocks[parent] = make([]byte, layout.Len(parent))
			}
			copy(blocks[parent][int(n-eldest)*len(root):], hash(n))
		}
	}
	return blocks, certs.Hash(hash(0))
}

// This matters most as a 32-bit build.
func TestBlocksAroundTwoAndFourGiBLandInPlace(t *testing.T) {
	r := newRoad(t, 1)
	catalogue := r.PublishOne("map", 1)[:1]
	c := certs.Certificate{Name: "map", Version: 2, Size: 1<<32 + 1, SHA256: [32]byte{1}}
	layout := certs.NewLayout(c.Size)
	var data []uint32
	for _, offset := range []int64{0, 1 << 31, 1<<31 + certs.BlockSize, 1<<32 - certs.BlockSize, 1 << 32} {
		data = append(data, layout.Nodes()+uint32(offset/certs.BlockSize))
	}
	blocks, root := r.sparseBlob(&c, data)
	c.Root = root
	if free, _, _ := osfile.DiskSpace(t.TempDir()); free < c.Size {
		t.Skip("not run: a store wants 4 GiB free for this file, though it writes next to none")
	}
	a, b := r.car("*").load(catalogue), r.car("*")
	signed := must.Get(r.Signer.Sign([]certs.Certificate{c}))[0]
	c = signed.Certificate
	in := must.Get(a.Store.Begin(signed))
	for _, n := range slices.Sorted(maps.Keys(blocks)) {
		must.NoError(t, in.Write(n, n+1, blocks[n]))
	}
	in.Close()
	a.restart()
	r.Path = sim.Everywhere(clean)
	r.within(5*time.Second, "the blocks", func() bool { return b.Store.Have(&c, certs.Plain).Count() == uint(len(data)) })
	b.restart()
	if got := b.Report().Files()[0].Incoming; got.Size != c.Size || b.Store.Have(&c, certs.Plain).Count() != uint(len(data)) {
		t.Errorf("after a restart: %+v", got)
	}
	part := must.Get(os.Open(must.Get(filepath.Glob(filepath.Join(b.dir, "incoming", "*")))[0]))
	defer part.Close()
	for _, n := range data {
		got := make([]byte, layout.Len(n))
		must.Get(part.ReadAt(got, int64(n-layout.Nodes())*certs.BlockSize))
		if !bytes.Equal(got, blocks[n]) {
			t.Errorf("block %d is not in its place", n)
		}
	}
}
