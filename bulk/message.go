package bulk

import (
	"encoding/binary"
	"math"

	"broadside/internal/wire"
)

const (
	wantHeader = 2 + 2 + 1 // number, echo, flags
	dataHeader = 2 + 4 + 4 // sequence, tag, first slice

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
}

func (d *data) appendHeader(frame []byte) []byte {
	frame = binary.BigEndian.AppendUint16(frame, d.sequence)
	return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(frame, d.tag), d.slice)
}

func parseData(body []byte) (data, error) {
	if len(body) <= dataHeader {
		return data{}, wire.ErrMalformed
	}
	be := binary.BigEndian
	return data{be.Uint16(body), be.Uint32(body[2:]), be.Uint32(body[6:]), body[dataHeader:]}, nil
}

// justBefore reports whether a wrapping counter is at or a little behind
// latest. Further behind, it is taken for that of a peer that has restarted.
func justBefore(counter, latest, little uint16) bool { return latest-counter < little }
