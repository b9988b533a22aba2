package node

import (
	"encoding/binary"
	"errors"
	"slices"

	"github.com/bits-and-blooms/bitset"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/base/bitrun"
	"broadside/internal/proto/wire"
)

// inPart marks a form of which runs of blocks follow.
const inPart = 0x80

var errNothingNew = errors.New("the peer has no block that is of use")

// appendHoldings writes what of a version the device can give, in at most room
// bytes, which must allow for a byte for each form. Runs that do not fit are left
// out, other ones each time as pick varies.
func appendHoldings(b []byte, all []filestore.Holding, room int, pick uint32) []byte {
	if len(all) == 1 && all[0] == (filestore.Holding{Form: certs.Plain}) {
		return append(b, 0)
	}
	const lengthSize = 2
	var list []byte
	for _, h := range all {
		if h.Blocks == nil {
			list = append(list, byte(h.Form))
		}
	}
	for _, h := range all {
		if h.Blocks != nil {
			list = appendRuns(list, h, room-lengthSize, pick)
		}
	}
	list = list[:min(len(list), room-1)]
	return append(binary.AppendUvarint(b, uint64(len(list))), list...)
}

func appendRuns(list []byte, h filestore.Holding, room int, pick uint32) []byte {
	const header, longestRun = 1 + 2, 2 * 4
	encode := func(from uint) (runs []byte, count uint64, all bool) {
		last := uint32(0)
		for first, end := range bitrun.From(h.Blocks, from) {
			if len(list)+header+len(runs)+longestRun > room {
				return runs, count, false
			}
			runs = binary.AppendUvarint(binary.AppendUvarint(runs, uint64(first-last)), uint64(end-first))
			last, count = end, count+1
		}
		return runs, count, true
	}
	runs, count, all := encode(0)
	if !all && pick%2 == 1 {
		runs, count, _ = encode(h.Blocks.Select(uint(pick/2) % h.Blocks.Count()))
	}
	if count == 0 {
		return list
	}
	return append(binary.AppendUvarint(append(list, byte(h.Form)|inPart), count), runs...)
}

// cutHoldings splits what follows the ticket in a certificate message.
func cutHoldings(body []byte) (holdings, certificate []byte, err error) {
	size, n := binary.Uvarint(body)
	if n <= 0 || size > uint64(len(body)-n) {
		return nil, nil, wire.ErrMalformed
	}
	return body[n:][:size], body[n:][size:], nil
}

// A stock is a peer's unsigned word on what it has of one form.
type stock struct {
	form  certs.Form
	whole bool
	runs  [][2]uint32 // the first and the end of each, in order and within the blob
}

func parseHoldings(b []byte, c *certs.Certificate) (all []stock, _ error) {
	if len(b) == 0 {
		return []stock{{form: certs.Plain, whole: true}}, nil
	}
	next := func(limit uint32) (uint32, bool) {
		v, n := binary.Uvarint(b)
		b = b[max(n, 0):]
		return uint32(v), n > 0 && v <= uint64(limit)
	}
	for len(b) > 0 {
		s := stock{form: certs.Form(b[0] &^ inPart), whole: b[0]&inPart == 0}
		b = b[1:]
		if s.form >= c.Forms() || slices.ContainsFunc(all, func(other stock) bool { return other.form == s.form }) {
			return nil, wire.ErrMalformed
		}
		count, ok := uint32(0), true
		if !s.whole {
			count, ok = next(uint32(len(b)))
		}
		for layout, last := certs.NewLayout(c.BlobOf(s.form).Size), uint32(0); ok && count > 0; count-- {
			var gap, size uint32
			gap, ok = next(layout.Blocks() - last)
			if ok {
				size, ok = next(layout.Blocks() - last - gap)
			}
			s.runs, last = append(s.runs, [2]uint32{last + gap, last + gap + size}), last+gap+size
		}
		if !ok {
			return nil, wire.ErrMalformed
		}
		all = append(all, s)
	}
	return all, nil
}

// exclude adds to have the blocks that the peer lacks.
func (s stock) exclude(have *bitset.BitSet, layout certs.Layout) *bitset.BitSet {
	if s.whole {
		return have
	}
	last := uint(layout.Nodes())
	for _, run := range append(s.runs, [2]uint32{layout.Blocks(), layout.Blocks()}) {
		if uint(run[0]) > last {
			have.SetRange(last, uint(run[0]))
		}
		last = max(last, uint(run[1]))
	}
	return have
}

// choose returns the forms that are worth fetching from a peer: first those that it
// can complete, and among them the one that lacks least.
func choose(store *filestore.Store, c *certs.Certificate, stocks []stock) (best []stock, _ error) {
	var partly []stock
	for _, form := range store.Forms(c) {
		i := slices.IndexFunc(stocks, func(s stock) bool { return s.form == form })
		if form == certs.Plain && i >= 0 && stocks[i].whole {
			return append(best, stocks[i]), nil
		}
		have, layout := store.Have(c, form), certs.NewLayout(c.BlobOf(form).Size)
		lacking := func(have *bitset.BitSet) uint32 { return layout.Blocks() - layout.Nodes() - uint32(have.Count()) }
		before := lacking(have)
		if before == 0 && len(best) == 0 && form == certs.Plain {
			return nil, filestore.ErrHeld // it waits to be committed
		} else if before == 0 && len(best) == 0 {
			return []stock{{form: form, whole: true}}, nil // the store may need this certificate to decode it
		} else if i < 0 {
			continue
		}
		if gain := lacking(stocks[i].exclude(have, layout)); gain == before {
			best = append(best, stocks[i])
		} else if gain > 0 {
			partly = append(partly, stocks[i])
		}
	}
	best = append(best, partly...)
	if len(best) == 0 {
		return nil, errNothingNew
	}
	return best, nil
}
