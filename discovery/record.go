package discovery

import (
	"encoding/binary"
	"iter"

	"broadside/certs"
)

const recordSize = 20 + 4 + 4 + 8 + 1 + 1

// A Record says which version of a file a device can serve. It is not signed:
// it only tells a peer which certificates to ask for, and in what order.
type Record struct {
	File certs.FileID
	// Stamp is zero if the device can serve none.
	Stamp    certs.Stamp
	Priority uint8 // as in the certificate
	// SizeBits is the number of bits in the size of the smallest form on offer, so
	// under 128.
	SizeBits uint8
	// Partial is set for a version of which the device has only some blocks. Such
	// a record comes beside the file's ordinary one.
	Partial bool
}

// partialBit shares a byte with SizeBits.
const partialBit = 0x80

func (r Record) appendTo(b []byte) []byte {
	b = binary.BigEndian.AppendUint32(append(b, r.File[:]...), r.Stamp.KeySerial)
	b = binary.BigEndian.AppendUint32(b, r.Stamp.Version)
	if r.Partial {
		r.SizeBits |= partialBit
	}
	return append(append(b, r.Stamp.Tie[:]...), r.Priority, r.SizeBits)
}

// parseRecords reports whether b is a whole number of records, and yields them.
func parseRecords(b []byte) (iter.Seq[Record], bool) {
	return func(yield func(Record) bool) {
		for ; len(b) >= recordSize; b = b[recordSize:] {
			stamp := certs.Stamp{
				KeySerial: binary.BigEndian.Uint32(b[20:]),
				Version:   binary.BigEndian.Uint32(b[24:]),
				Tie:       [8]byte(b[28:]),
			}
			if !yield(Record{File: certs.FileID(b), Stamp: stamp, Priority: b[36], SizeBits: b[37] &^ partialBit, Partial: b[37]&partialBit != 0}) {
				return
			}
		}
	}, len(b)%recordSize == 0
}
