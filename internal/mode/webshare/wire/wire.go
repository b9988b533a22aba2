// Package wire encodes version 0 of the protocol for wireless group data sharing.
// docs/modes/webshare.md has the format. It does no I/O.
package wire

import (
	"encoding/binary"
	"errors"
	"net"
)

// Sizes, in bytes unless they count packets.
const (
	HeaderSize = 12
	// Chunk fills an IP packet of 1,500.
	Chunk = 1460
	// MaxChunk is the specification's, which is taken but never sent.
	MaxChunk = 1470
	// MaxPackets is what a sequence number can count.
	MaxPackets = 1 << 16
	// MaxDocument leaves the last packet short.
	MaxDocument = MaxPackets*Chunk - 1
	// MaxURL leaves room for a semicolon and a date.
	MaxURL = Chunk - 9
)

// AnyDate in a Request takes a document of any age.
const AnyDate int64 = 0x1000000000000000

// The sequence number of a Request or Have has no use in the specification. These two
// agree on an envelope. They differ, since a plain holder may echo the header.
const (
	WantsEnvelope uint16 = 0xB501
	HasEnvelope   uint16 = 0xB502
	// The numbers from there up to lastEnvelope are kept for later forms. A Have with one
	// must not be taken for that of a bare body.
	lastEnvelope uint16 = 0xB5FF
)

// A Type is a packet's.
type Type uint8

// The types, with the fields of a Packet that each has.
const (
	Request        Type = iota // URL, Date
	Have                       // Date, Count
	Specific                   // Holder
	Send                       // Data
	PacketRequest              // URL, Holder
	PacketResponse             // Data
	EOL                        // Count
)

// A MAC names a host.
type MAC [6]byte

func (m MAC) String() string { return net.HardwareAddr(m[:]).String() }

// A Packet is one datagram.
type Packet struct {
	Type   Type
	ID     uint32 // 24 bits
	Sender MAC
	Seq    uint16

	URL    string
	Date   int64 // ms since 1970
	Count  uint64
	Holder MAC
	Data   []byte
}

// The errors of Parse.
var (
	ErrVersion   = errors.New("unknown version, type or envelope")
	ErrMalformed = errors.New("malformed packet")
)

// Packets returns how many carry a document. The last is short, or empty.
func Packets(size int64) int { return int(size/Chunk) + 1 }

// Append encodes p.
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

// Parse decodes a datagram, to which Data then refers.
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
	if !p.parseBody(b[HeaderSize:]) {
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
			p.URL, mac, _ = cutURL(b, macText)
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

// cutURL goes by position, since the binary field after the URL may hold a semicolon too.
func cutURL(b []byte, tail int) (url string, field []byte, ok bool) {
	at := len(b) - tail - 1
	if at < 1 || b[at] != ';' {
		return "", nil, false
	}
	return string(b[:at]), b[at+1:], true
}

const macText = len("00:00:00:00:00:00")

func parseMAC(b []byte) (MAC, bool) {
	if len(b) == macText {
		b, _ = net.ParseMAC(string(b)) // nil, if it is none
	}
	if len(b) != len(MAC{}) {
		return MAC{}, false
	}
	return MAC(b), true
}
