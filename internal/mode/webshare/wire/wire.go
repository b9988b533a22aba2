// Package wire encodes and decodes version 0 of the protocol for wireless group data sharing. It
// does no I/O. docs/modes/webshare.md gives the format.
package wire

import (
	"encoding/binary"
	"errors"
	"net"
)

// These sizes are in bytes, except for MaxPackets.
const (
	HeaderSize = 12
	// Chunk is the data in one packet. It fills an IP packet of 1,500 bytes.
	Chunk = 1460
	// MaxChunk is the chunk size in the specification. It is accepted but never sent.
	MaxChunk = 1470
	// MaxPackets is the most packets that the sequence number can count.
	MaxPackets = 1 << 16
	// MaxDocument is the largest document. Its last packet must be shorter than Chunk.
	MaxDocument = MaxPackets*Chunk - 1
	// MaxURL is the longest URL. It leaves room in a packet for a semicolon and a date.
	MaxURL = Chunk - 9
)

// AnyDate is the date in a Request that accepts a document of any age.
const AnyDate int64 = 0x1000000000000000

// An envelope is Broadside's addition that carries a document's HTTP status and header. It is
// negotiated in the sequence number of a Request and a Have, which the specification does not use.
// The two values differ, because a holder that knows nothing of envelopes may copy the header of
// the Request into its Have.
const (
	WantsEnvelope uint16 = 0xB501
	HasEnvelope   uint16 = 0xB502
	// The values after HasEnvelope, up to lastEnvelope, are reserved for later kinds of envelope. A
	// Have with such a value must not be treated as the offer of a bare body.
	lastEnvelope uint16 = 0xB5FF
)

// A Type is the type of a packet.
type Type uint8

// The packet types. The comments list the fields of Packet that each type uses.
const (
	Request        Type = iota // URL, Date
	Have                       // Date, Count
	Specific                   // Holder
	Send                       // Data
	PacketRequest              // URL, Holder
	PacketResponse             // Data
	EOL                        // Count
)

// A MAC is a MAC address, by which the protocol identifies a host.
type MAC [6]byte

func (m MAC) String() string { return net.HardwareAddr(m[:]).String() }

// A Packet is one datagram.
type Packet struct {
	Type   Type
	ID     uint32 // only the low 24 bits are sent
	Sender MAC
	Seq    uint16

	URL    string
	Date   int64 // Unix time in milliseconds
	Count  uint64
	Holder MAC
	Data   []byte
}

// The errors of Parse.
var (
	ErrVersion   = errors.New("unknown version, type or envelope")
	ErrMalformed = errors.New("malformed packet")
)

// Packets returns how many packets carry a document of the given size. The last packet is always
// shorter than Chunk, and may be empty.
func Packets(size int64) int { return int(size/Chunk) + 1 }

// Append appends the encoded packet to b.
func (p Packet) Append(b []byte) []byte {
	be := binary.BigEndian
	b = be.AppendUint32(b, uint32(p.Type)<<24|p.ID&0xFFFFFF)
	b = be.AppendUint16(append(b, p.Sender[:]...), p.Seq)
	switch p.Type {
	case Request:
		return be.AppendUint64(append(b, p.URL+";"...), uint64(p.Date))
	case Have:
		return be.AppendUint64(be.AppendUint64(b, uint64(p.Date)), p.Count)
	case Specific:
		return append(b, p.Holder[:]...)
	case PacketRequest:
		return append(append(b, p.URL+";"...), p.Holder[:]...)
	case EOL:
		return be.AppendUint64(b, p.Count)
	}
	return append(b, p.Data...)
}

// Parse decodes a datagram. The Data of the result points into b.
func Parse(b []byte) (Packet, error) {
	if len(b) > 0 && b[0] > byte(EOL) {
		return Packet{}, ErrVersion
	}
	if len(b) < HeaderSize || len(b) > HeaderSize+MaxChunk {
		return Packet{}, ErrMalformed
	}
	p := Packet{Type: Type(b[0]), ID: binary.BigEndian.Uint32(b) & 0xFFFFFF, Sender: MAC(b[4:10]), Seq: binary.BigEndian.Uint16(b[10:])}
	if p.Type == Have && p.Seq > HasEnvelope && p.Seq <= lastEnvelope {
		return Packet{}, ErrVersion
	}
	ok := p.parseBody(b[HeaderSize:])
	if !ok {
		return Packet{}, ErrMalformed
	}
	return p, nil
}

func (p *Packet) parseBody(b []byte) (ok bool) {
	be := binary.BigEndian
	switch p.Type {
	case Request:
		p.URL, b, ok = cutURL(b, 8)
		if ok {
			p.Date = int64(be.Uint64(b))
		}
	case Have:
		ok = len(b) == 16
		if ok {
			p.Date, p.Count = int64(be.Uint64(b)), be.Uint64(b[8:])
		}
		return ok && p.Count >= 1 && p.Count <= MaxPackets
	case Specific:
		p.Holder, ok = parseMAC(b)
	case PacketRequest:
		var mac []byte
		p.URL, mac, ok = cutURL(b, len(MAC{}))
		if !ok {
			p.URL, mac, _ = cutURL(b, macTextLength)
		}
		p.Holder, ok = parseMAC(mac)
	case EOL:
		ok = len(b) == 8
		if ok {
			p.Count = be.Uint64(b)
		}
	default:
		p.Data, ok = b, true
	}
	return ok
}

// cutURL splits b into a URL and a final field of tail bytes. It finds the semicolon between them
// by position, because both may contain semicolons themselves.
func cutURL(b []byte, tail int) (url string, field []byte, ok bool) {
	at := len(b) - tail - 1
	if at < 1 || b[at] != ';' {
		return "", nil, false
	}
	return string(b[:at]), b[at+1:], true
}

const macTextLength = len("00:00:00:00:00:00")

func parseMAC(b []byte) (MAC, bool) {
	if len(b) == macTextLength {
		b, _ = net.ParseMAC(string(b)) // nil if the text is not a MAC address
	}
	if len(b) != len(MAC{}) {
		return MAC{}, false
	}
	return MAC(b), true
}
