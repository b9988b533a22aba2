package bulk

import (
	"crypto/subtle"
	"time"

	"broadside/certs"
	"broadside/internal/proto/wire"
)

// handleBroadcast handles a BroadcastData or Coded message. A broadcast is meant for other
// receivers too, so slices that were not ordered are not counted as a fault.
func (r *Receiver) handleBroadcast(now time.Duration, kind byte, body []byte) error {
	if len(r.queue) == 0 {
		return nil
	}
	if r.alteredByBroadcast >= maxAltered {
		r.counts.Unwanted++
		return nil
	}
	m, err := r.decodeBroadcast(kind, body)
	if err != nil || !m.broadcast || r.active[m.tag] == nil {
		return err
	}
	if r.recent.index == nil {
		r.recent.index = map[blockID]*recentBlock{}
	}
	before := r.timer.arrived
	err = r.storeSlices(now, m)
	if r.timer.arrived > before {
		r.timer.noteBroadcast(now)
	}
	return err
}

// decodeBroadcast returns the slices in a broadcast. A Coded message can be decoded only
// if exactly one of its terms is missing from r.recent, and then gives that term.
// Otherwise the result is empty.
func (r *Receiver) decodeBroadcast(kind byte, body []byte) (data, error) {
	if kind == wire.BroadcastData {
		return parseBroadcastData(body)
	}
	var room [maxTerms]term
	terms, payload, err := parseCoded(room[:0], body)
	if err != nil {
		return data{}, err
	}
	var known [maxTerms][]byte
	unknown := -1
	for i, t := range terms {
		known[i] = r.recent.find(t)
		if known[i] == nil {
			if unknown >= 0 {
				return data{}, nil
			}
			unknown = i
		}
	}
	if unknown < 0 || r.active[terms[unknown].tag] == nil {
		return data{}, nil
	}
	t := terms[unknown]
	layout := &r.active[t.tag].tree.Layout
	if t.slice/slicesPerBlock >= layout.Blocks() {
		return data{}, wire.ErrMalformed
	}
	start, _ := sliceBounds(layout, t.slice)
	_, end := sliceBounds(layout, t.slice+uint32(t.count)-1)
	if end-start > len(payload) {
		return data{}, wire.ErrMalformed
	}
	r.recent.scratch = append(r.recent.scratch[:0], payload[:end-start]...)
	for _, other := range known {
		subtle.XORBytes(r.recent.scratch, r.recent.scratch, other)
	}
	return data{tag: t.tag, slice: t.slice, payload: r.recent.scratch, broadcast: true}, nil
}

type blockID struct{ tag, block uint32 }

type recentBlock struct {
	id     blockID
	data   [certs.BlockSize]byte // zero after the end of a short block
	slices uint8
}

// A recentSlices holds the latest slices from a sender that broadcasts. They are not
// verified. They are used only to decode Coded messages, and the decoded blocks are
// verified like any others.
type recentSlices struct {
	index   map[blockID]*recentBlock // nil until there has been a broadcast
	ring    []*recentBlock
	oldest  int
	scratch []byte
}

// put stores a slice. At most limit blocks are kept, and the oldest is dropped first.
func (rs *recentSlices) put(tag, slice uint32, content []byte, limit int) {
	if rs.index == nil {
		return
	}
	if len(rs.ring) > limit {
		rs.index = map[blockID]*recentBlock{}
		rs.ring = nil
		rs.oldest = 0
	}
	id := blockID{tag, slice / slicesPerBlock}
	b := rs.index[id]
	if b == nil {
		if len(rs.ring) < limit {
			b = new(recentBlock)
			rs.ring = append(rs.ring, b)
		} else {
			b = rs.ring[rs.oldest]
			rs.oldest = (rs.oldest + 1) % len(rs.ring)
			delete(rs.index, b.id)
		}
		*b = recentBlock{id: id}
		rs.index[id] = b
	}
	copy(b.data[slice%slicesPerBlock*sliceSize:], content)
	b.slices |= 1 << (slice % slicesPerBlock)
}

// find returns a term's slices, or nil.
func (rs *recentSlices) find(t term) []byte {
	first := t.slice % slicesPerBlock
	b := rs.index[blockID{t.tag, t.slice / slicesPerBlock}]
	mask := uint8(1<<t.count-1) << first
	if b == nil || b.slices&mask != mask {
		return nil
	}
	return b.data[first*sliceSize:][:int(t.count)*sliceSize]
}
