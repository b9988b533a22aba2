package certsync

// The holdings in a Certificate message say which forms of the version the sender has, and
// which blocks of each. docs/internals/protocol.md gives their format.

import (
	"encoding/binary"
	"slices"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/base/bitrun"
	"broadside/internal/content/fetch"
	"broadside/internal/proto/wire"
)

// partialFlag marks a form that is followed by runs of blocks.
const partialFlag = 0x80

// appendHoldings writes what the device can give of a version, in at most room bytes, which
// must allow for a byte for each form. Runs that do not fit are left out. Which ones depends
// on runSeed, so that repeated requests learn of them all.
func appendHoldings(b []byte, all []filestore.Holding, room int, runSeed uint32) []byte {
	if len(all) == 1 && all[0] == (filestore.Holding{Form: certs.Plain}) {
		return append(b, 0) // An empty list stands for the whole plain file.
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
			list = appendRuns(list, h, room-lengthSize, runSeed)
		}
	}
	list = list[:min(len(list), room-1)]
	return append(binary.AppendUvarint(b, uint64(len(list))), list...)
}

func appendRuns(list []byte, h filestore.Holding, room int, runSeed uint32) []byte {
	const header, longestRun = 1 + 2, 2 * 4
	encode := func(from uint) (runs []byte, count uint64, allFit bool) {
		last := uint32(0)
		for first, end := range bitrun.From(h.Blocks, from) {
			if len(list)+header+len(runs)+longestRun > room {
				return runs, count, false
			}
			runs = binary.AppendUvarint(runs, uint64(first-last))
			runs = binary.AppendUvarint(runs, uint64(end-first))
			last = end
			count++
		}
		return runs, count, true
	}
	runs, count, allFit := encode(0)
	if !allFit && runSeed%2 == 1 {
		runs, count, _ = encode(h.Blocks.Select(uint(runSeed/2) % h.Blocks.Count()))
	}
	if count == 0 {
		return list
	}
	list = append(list, byte(h.Form)|partialFlag)
	return append(binary.AppendUvarint(list, count), runs...)
}

// cutHoldings splits what follows the ticket in a Certificate message.
func cutHoldings(body []byte) (holdings, certificate []byte, err error) {
	size, n := binary.Uvarint(body)
	if n <= 0 || size > uint64(len(body)-n) {
		return nil, nil, wire.ErrMalformed
	}
	return body[n:][:size], body[n:][size:], nil
}

func parseHoldings(b []byte, c *certs.Certificate) (all []fetch.Holding, _ error) {
	if len(b) == 0 {
		return []fetch.Holding{{Form: certs.Plain, Whole: true}}, nil
	}
	for len(b) > 0 {
		h := fetch.Holding{Form: certs.Form(b[0] &^ partialFlag), Whole: b[0]&partialFlag == 0}
		b = b[1:]
		if h.Form >= c.Forms() || slices.ContainsFunc(all, func(other fetch.Holding) bool { return other.Form == h.Form }) {
			return nil, wire.ErrMalformed
		}
		if !h.Whole {
			layout := certs.NewLayout(c.BlobOf(h.Form).Size)
			var err error
			if h.Runs, b, err = parseRuns(b, layout.Blocks()); err != nil {
				return nil, err
			}
		}
		all = append(all, h)
	}
	return all, nil
}

// parseRuns reads a count and that many runs, which must end within so many blocks.
func parseRuns(b []byte, blocks uint32) (runs []fetch.Run, rest []byte, _ error) {
	ok := true
	read := func(limit uint32) uint32 {
		v, n := binary.Uvarint(b)
		if n <= 0 || v > uint64(limit) {
			ok = false
			return 0
		}
		b = b[n:]
		return uint32(v)
	}
	last := uint32(0)
	for count := read(uint32(len(b))); ok && count > 0; count-- {
		first := last + read(blocks-last)
		last = first + read(blocks-first)
		runs = append(runs, fetch.Run{First: first, End: last})
	}
	if !ok {
		return nil, nil, wire.ErrMalformed
	}
	return runs, b, nil
}
