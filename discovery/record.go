package discovery

import (
	"encoding/binary"
	"iter"

	"broadside/certs"
)

const recordSize = 20 + 4 + 4 + 8 + 1 + 1

// A Record says which version of a file a device can serve. It is not signed. It only
// tells a peer which certificates to ask for, and in what order.
type Record struct {
	File certs.FileID
	// Stamp is zero if the device cannot serve any version.
	Stamp    certs.Stamp
	Priority uint8 // copied from the certificate
	// SizeBits is the bit length of the size of the smallest form on offer. It is always
	// less than 128.
	SizeBits uint8
	// Partial is set for a version of which the device has only some blocks. Such a record
	// is sent in addition to the file's ordinary record.
	Partial bool
}

// partialBit is the top bit of the byte that holds SizeBits.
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
