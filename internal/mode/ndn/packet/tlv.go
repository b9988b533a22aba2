// Package packet reads and writes NDN's packet format v0.3 and the link protocol NDNLPv2. Both are
// made of TLV (type, length, value) elements. The package has no socket or clock. Parsed packets
// point into the bytes that they were parsed from.
package packet

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"
	"math"
)

// MaxSize is the size of the largest packet, in bytes.
const MaxSize = 8800

// ErrMalformed is the error for any packet that cannot be parsed.
var ErrMalformed = errors.New("malformed NDN packet")

func appendVarNumber(b []byte, n uint32) []byte {
	switch {
	case n < 253:
		return append(b, byte(n))
	case n <= math.MaxUint16:
		return binary.BigEndian.AppendUint16(append(b, 253), uint16(n))
	}
	return binary.BigEndian.AppendUint32(append(b, 254), n)
}

// cutVarNumber parses a variable-length number. It accepts only the shortest encoding, so that
// equal names have equal bytes. No type or length needs the 8-byte encoding.
func cutVarNumber[T ~[]byte | ~string](b T) (n uint32, rest T, ok bool) {
	switch {
	case len(b) >= 1 && b[0] < 253:
		return uint32(b[0]), b[1:], true
	case len(b) >= 3 && b[0] == 253:
		n = uint32(b[1])<<8 | uint32(b[2])
		return n, b[3:], n >= 253
	case len(b) >= 5 && b[0] == 254:
		n = uint32(b[1])<<24 | uint32(b[2])<<16 | uint32(b[3])<<8 | uint32(b[4])
		return n, b[5:], n > math.MaxUint16
	}
	return 0, b, false
}

// Cut parses the first element of b, and also returns the bytes after it.
func Cut[T ~[]byte | ~string](b T) (typ uint32, value, rest T, ok bool) {
	typ, rest, typeOK := cutVarNumber(b)
	size, rest, sizeOK := cutVarNumber(rest)
	if !typeOK || !sizeOK || typ == 0 || uint64(size) > uint64(len(rest)) {
		return 0, b[:0], b, false
	}
	return typ, rest[:size], rest[size:], true
}

// Append appends an element to b.
func Append[T ~[]byte | ~string](b []byte, typ uint32, value T) []byte {
	return append(appendVarNumber(appendVarNumber(b, typ), uint32(len(value))), value...)
}

// AppendNumber appends an element whose value is a NonNegativeInteger.
func AppendNumber(b []byte, typ uint32, n uint64) []byte {
	size := 1
	for size < 8 && n>>(8*size) != 0 {
		size *= 2
	}
	return Append(b, typ, binary.BigEndian.AppendUint64(nil, n)[8-size:])
}

// Number reads a NonNegativeInteger.
func Number[T ~[]byte | ~string](value T) (n uint64, ok bool) {
	for i := range len(value) {
		n = n<<8 | uint64(value[i])
	}
	return n, len(value) == 1 || len(value) == 2 || len(value) == 4 || len(value) == 8
}

// fields returns the value of each known element, or nil for one that is absent. The known elements
// must come in the given order, and each at most once. Any other element is ignored, unless its
// type is critical.
func fields(b []byte, known ...uint32) ([][]byte, bool) {
	values, next := make([][]byte, len(known)), 0
	for len(b) > 0 {
		typ, value, rest, ok := Cut(b)
		i := next
		for i < len(known) && known[i] != typ {
			i++
		}
		b = rest
		if ok && i < len(known) {
			values[i], next = value, i+1
		} else if !ok || typ < 32 || typ%2 == 1 {
			return nil, false
		}
	}
	return values, true
}

// startsWithName reports whether the value of a packet starts with a Name. Nothing may come before
// the Name, not even an element that could otherwise be ignored.
func startsWithName(value []byte) bool { return len(value) > 0 && value[0] == TypeName }

// ReadFrame reads one frame from a stream. The buffer of r must hold at least ten bytes.
func ReadFrame(r *bufio.Reader) ([]byte, error) {
	const maxFrame = MaxSize + 200 // allows for the NDNLPv2 headers
	for known := 2; known <= 10; known++ {
		head, err := r.Peek(known)
		if err != nil {
			return nil, err
		}
		// Refuse other protocols at their first byte. Otherwise a web page's script could send NDN
		// packets in the body of an HTTP request.
		if head[0] != typeInterest && head[0] != typeData && head[0] != typeLpPacket {
			break
		}
		_, rest, typeOK := cutVarNumber(head)
		if size, _, ok := cutVarNumber(rest); typeOK && ok && size <= maxFrame {
			b := make([]byte, known+int(size))
			_, err := io.ReadFull(r, b)
			return b, err
		} else if typeOK && ok {
			break
		}
	}
	return nil, ErrMalformed
}
