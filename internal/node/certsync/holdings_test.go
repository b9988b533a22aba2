package certsync

import (
	"testing"

	"github.com/bits-and-blooms/bitset"

	"broadside/certs"
	"broadside/filestore"
)

// FuzzHoldings also writes back what it has read, which may lose blocks for lack of
// room but must never claim one more.
func FuzzHoldings(f *testing.F) {
	c := &certs.Certificate{Size: 5_000_000, Encodings: []certs.Encoding{{Size: 10}, {Size: 400_000}}}
	f.Add([]byte{0}, uint8(10), uint32(0))
	f.Add([]byte{7, 1, 0x80, 2, 20, 5, 3, 9}, uint8(100), uint32(1))
	f.Add([]byte{8, 0x82, 3, 3, 1, 1, 1, 1, 1}, uint8(5), uint32(3))
	f.Fuzz(func(t *testing.T, body []byte, spare uint8, pick uint32) {
		read := func(body []byte) (map[certs.Form]*bitset.BitSet, error) {
			holdings, _, err := cutHoldings(body)
			if err != nil {
				return nil, err
			}
			parsed, err := parseHoldings(holdings, c)
			lacking := map[certs.Form]*bitset.BitSet{}
			for _, s := range parsed {
				lacking[s.Form] = s.MarkAbsent(new(bitset.BitSet), certs.NewLayout(c.BlobOf(s.Form).Size))
			}
			return lacking, err
		}
		first, err := read(body)
		if err != nil {
			return
		}
		all := []filestore.Holding{{Form: 1}}
		for _, form := range []certs.Form{0, 2} {
			if layout := certs.NewLayout(c.BlobOf(form).Size); first[form] != nil {
				held := new(bitset.BitSet).SetRange(uint(layout.Nodes()), uint(layout.Blocks())).Difference(first[form])
				all = append(all, filestore.Holding{Form: form, Blocks: held})
			}
		}
		room := 10 + int(spare)
		again := appendHoldings(nil, all, room, pick)
		second, err := read(again)
		if err != nil || len(again) > room {
			t.Fatalf("%x in %d bytes: %v", again, room, err)
		}
		for form, lacking := range second {
			if form != 1 && (first[form] == nil || !lacking.IsSuperSet(first[form])) {
				t.Errorf("form %d has gained blocks", form)
			}
		}
	})
}
