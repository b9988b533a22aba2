package bulk

import (
	"encoding/binary"
	"math"

	"broadside/internal/proto/wire"
)

const (
	orderHeader = 2 + 2 + 1 // number, echo, flags
	dataHeader  = 2 + 4 + 4 // sequence, tag, first slice

	broadcastHeader = 4 + 4     // tag, first slice
	termSize        = 4 + 4 + 1 // tag, first slice, count
	// maxTerms is how many terms fit in the largest frame together with a whole block.
	maxTerms = 8

	// Limits on one order.
	maxSpans       = 128
	maxOrderBlocks = 8192
)

// The flags of an order.
const (
	flagEcho  = 1 << iota // some data has arrived, so the echo field is valid
	flagIdle              // the order was sent because data has stopped arriving
	flagFinal             // nothing is wanted beyond this order
)

// An order lists all that a receiver currently asks of one sender. It is the body of a
// Want message.
type order struct {
	number uint16 // goes up with each order, so that a delayed one can be recognized
	echo   uint16 // the sequence number of the latest data frame to arrive
	flags  uint8
	spans  []span
}

// A span orders consecutive blocks of one blob, except for the slices whose bits are set
// in its vector.
type span struct {
	key           Key
	first, blocks uint32
	// vector has the bit for the span's slice i in bit i%8 of byte i/8. Bits beyond its end
	// count as 0.
	vector []byte
}

func (o *order) appendHeader(frame []byte) []byte {
	return append(binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(frame, o.number), o.echo), o.flags)
}

func (s *span) appendTo(b []byte) []byte {
	b = binary.AppendUvarint(append(b, s.key[:]...), uint64(s.first))
	b = binary.AppendUvarint(b, uint64(s.blocks))
	return append(binary.AppendUvarint(b, uint64(len(s.vector))), s.vector...)
}

func (s *span) has(slice int) bool {
	return slice/8 < len(s.vector) && s.vector[slice/8]>>(slice%8)&1 != 0
}

// parse reads a Want into o, reusing the memory of o. The vectors point into body.
func (o *order) parse(body []byte) error {
	if len(body) < orderHeader {
		return wire.ErrMalformed
	}
	o.number = binary.BigEndian.Uint16(body)
	o.echo = binary.BigEndian.Uint16(body[2:])
	o.flags = body[4]
	o.spans = o.spans[:0]
	body = body[orderHeader:]
	for total := uint32(0); len(body) > 0; {
		if len(body) < len(Key{}) || len(o.spans) == maxSpans {
			return wire.ErrMalformed
		}
		s := span{key: Key(body)}
		body = body[len(s.key):]
		var size uint32
		parsed := readUvarint(&body, &s.first, math.MaxUint32) &&
			readUvarint(&body, &s.blocks, maxOrderBlocks-total) &&
			readUvarint(&body, &size, math.MaxUint16)
		if !parsed || int(size) > len(body) {
			return wire.ErrMalformed
		}
		s.vector, body = body[:size], body[size:]
		o.spans = append(o.spans, s)
		total += s.blocks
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

// A data message holds consecutive slices of one blob. All data messages in one frame have
// the same sequence number.
type data struct {
	sequence   uint16
	tag, slice uint32
	payload    []byte
	broadcast  bool // a broadcast message has no sequence number
}

func (d *data) appendHeader(frame []byte) []byte {
	if !d.broadcast {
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

func parseBroadcastData(body []byte) (data, error) {
	if len(body) <= broadcastHeader {
		return data{}, wire.ErrMalformed
	}
	be := binary.BigEndian
	return data{tag: be.Uint32(body), slice: be.Uint32(body[4:]), payload: body[broadcastHeader:], broadcast: true}, nil
}

// A term names consecutive slices of one block that are part of a coded message.
type term struct {
	tag, slice uint32
	count      uint8
}

func (t term) appendTo(frame []byte) []byte {
	return append(binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(frame, t.tag), t.slice), t.count)
}

// parseCoded appends the terms of a Coded message to terms. The payload that it returns is
// the XOR of those terms.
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
		terms = append(terms, t)
		payload = payload[termSize:]
	}
	return terms, payload, nil
}

// atOrShortlyBefore reports whether a wrapping counter is equal to latest, or less than
// distance behind it. A counter that is further behind is assumed to come from a peer that
// has restarted.
func atOrShortlyBefore(counter, latest, distance uint16) bool { return latest-counter < distance }
