package bulk

import (
	"encoding/binary"
	"math"

	"broadside/internal/proto/wire"
)

const (
	wantHeader = 2 + 2 + 1 // number, echo, flags
	dataHeader = 2 + 4 + 4 // sequence, tag, first slice

	sharedHeader = 4 + 4     // tag, first slice
	termSize     = 4 + 4 + 1 // tag, first slice, count
	// maxTerms fit in the largest frame beside a whole block.
	maxTerms = 8

	// Limits on one order.
	maxSpans       = 128
	maxOrderBlocks = 8192
)

// The flags of a want message.
const (
	flagEcho  = 1 << iota // echo is valid: some data has arrived
	flagIdle              // sent because data has stopped
	flagFinal             // nothing is wanted beyond this order
)

// A want is a receiver's whole order.
type want struct {
	number uint16 // counts up, so that a late one can be told from a new one
	echo   uint16 // the sequence number of the latest data frame to arrive
	flags  uint8
	spans  []span
}

// A span orders blocks of one blob, less the slices whose bits are set.
type span struct {
	key           Key
	first, blocks uint32
	vector        []byte // bit i%8 of byte i/8 for the span's slice i; 0 beyond its end
}

func (w *want) appendHeader(frame []byte) []byte {
	return append(binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(frame, w.number), w.echo), w.flags)
}

func (s *span) appendTo(b []byte) []byte {
	b = binary.AppendUvarint(append(b, s.key[:]...), uint64(s.first))
	b = binary.AppendUvarint(b, uint64(s.blocks))
	return append(binary.AppendUvarint(b, uint64(len(s.vector))), s.vector...)
}

func (s *span) has(slice int) bool {
	return slice/8 < len(s.vector) && s.vector[slice/8]>>(slice%8)&1 != 0
}

// parse reuses w's memory. The vectors point into body.
func (w *want) parse(body []byte) error {
	if len(body) < wantHeader {
		return wire.ErrMalformed
	}
	w.number, w.echo, w.flags = binary.BigEndian.Uint16(body), binary.BigEndian.Uint16(body[2:]), body[4]
	w.spans, body = w.spans[:0], body[wantHeader:]
	for total := uint32(0); len(body) > 0; {
		if len(body) < len(Key{}) || len(w.spans) == maxSpans {
			return wire.ErrMalformed
		}
		s := span{key: Key(body)}
		body = body[len(s.key):]
		var size uint32
		if !readUvarint(&body, &s.first, math.MaxUint32) || !readUvarint(&body, &s.blocks, maxOrderBlocks-total) ||
			!readUvarint(&body, &size, math.MaxUint16) || int(size) > len(body) {
			return wire.ErrMalformed
		}
		s.vector, body = body[:size], body[size:]
		w.spans, total = append(w.spans, s), total+s.blocks
	}
	return nil
}

func readUvarint(b *[]byte, out *uint32, limit uint32) bool {
	v, n := binary.Uvarint(*b)
	if n <= 0 || v > uint64(limit) {
		return false
	}
	*b, *out = (*b)[n:], uint32(v)
	return true
}

// A data message is a run of slices of one blob. All those in a frame have the
// same sequence number.
type data struct {
	sequence   uint16
	tag, slice uint32
	payload    []byte
	shared     bool // it is broadcast, and has no sequence number
}

func (d *data) appendHeader(frame []byte) []byte {
	if !d.shared {
		frame = binary.BigEndian.AppendUint16(frame, d.sequence)
	}
	return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(frame, d.tag), d.slice)
}

func parseData(body []byte) (data, error) {
	if len(body) <= dataHeader {
		return data{}, wire.ErrMalformed
	}
	be := binary.BigEndian
	return data{be.Uint16(body), be.Uint32(body[2:]), be.Uint32(body[6:]), body[dataHeader:], false}, nil
}

func parseShared(body []byte) (data, error) {
	if len(body) <= sharedHeader {
		return data{}, wire.ErrMalformed
	}
	be := binary.BigEndian
	return data{tag: be.Uint32(body), slice: be.Uint32(body[4:]), payload: body[sharedHeader:], shared: true}, nil
}

// A term names consecutive slices of one block that are part of a coded message.
type term struct {
	tag, slice uint32
	count      uint8
}

func (t term) appendTo(frame []byte) []byte {
	return append(binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(frame, t.tag), t.slice), t.count)
}

// parseCoded appends a coded message's terms to terms, and returns their XOR too.
func parseCoded(terms []term, body []byte) (_ []term, payload []byte, _ error) {
	if len(body) == 0 || body[0] == 0 || body[0] > maxTerms || len(body) <= 1+int(body[0])*termSize {
		return nil, nil, wire.ErrMalformed
	}
	payload = body[1:]
	for range body[0] {
		t := term{binary.BigEndian.Uint32(payload), binary.BigEndian.Uint32(payload[4:]), payload[8]}
		if t.count == 0 || t.slice%slicesPerBlock+uint32(t.count) > slicesPerBlock {
			return nil, nil, wire.ErrMalformed
		}
		terms, payload = append(terms, t), payload[termSize:]
	}
	return terms, payload, nil
}

// justBefore reports whether a wrapping counter is at or a little behind
// latest. Further behind, it is taken for that of a peer that has restarted.
func justBefore(counter, latest, little uint16) bool { return latest-counter < little }
