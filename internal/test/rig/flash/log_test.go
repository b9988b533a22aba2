package flash

import (
	"bytes"
	"testing"
)

// If a cut never lost anything, the power-cut tests could not fail.
func TestACutIsSureToKeepOnlyWhatWasFlushed(t *testing.T) {
	page := func(b byte) []byte { return bytes.Repeat([]byte{b}, pageSize) }
	log := Log{
		first: Image{4 * pageSize, map[int64][]byte{}},
		requests: []request{
			{pageSize, append(page(1), page(1)...)}, {}, // a write and a flush
			{2 * pageSize, page(2)},
			{3 * pageSize, page(3)}, // after the cut
		},
	}
	outcomes := map[string]bool{}
	for seed := range uint64(100) {
		got := make([]byte, 3*pageSize)
		log.Cut(3, seed).read(pageSize, got)
		landed := bytes.Count(got, []byte{2})
		want := bytes.Join([][]byte{page(1), page(2)[:landed], page(1)[landed:], page(0)}, nil)
		if !bytes.Equal(got, want) || landed%sectorSize != 0 {
			t.Fatalf("seed %d: %d bytes of the last write landed, and not as whole sectors over the flushed pages", seed, landed)
		}
		switch landed {
		case 0:
			outcomes["lost"] = true
		case pageSize:
			outcomes["whole"] = true
		default:
			outcomes["torn"] = true
		}
	}
	if len(outcomes) != 3 {
		t.Errorf("the write after the flush was only %v; want it lost, whole and torn", outcomes)
	}
}
