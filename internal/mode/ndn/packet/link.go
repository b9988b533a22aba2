package packet

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"
)

const (
	typeLpPacket   = 100
	typeFragment   = 80
	typeSequence   = 81
	typeFragIndex  = 82
	typeFragCount  = 83
	typeToken      = 98
	typeNack       = 800
	typeNackReason = 801
	typePolicy     = 820
	typePolicyType = 821

	policyNoCache = 1

	maxToken = 32
	// maxHeaders is the largest size of a fragment's headers, in bytes.
	maxHeaders   = 72
	maxFragments = 32
	// maxPartial is the most packets that one face can be reassembling at once.
	maxPartial = 8
)

// A Nack is the reason why an Interest could not be forwarded. A higher value is more severe.
type Nack uint8

// The reasons for a Nack.
const (
	Congestion  Nack = 50
	Duplicate   Nack = 100
	NoRoute     Nack = 150
	Unspecified Nack = 255
)

func (n Nack) Error() string {
	return fmt.Sprint("Nack: ", map[Nack]string{Congestion: "congestion", Duplicate: "duplicate", NoRoute: "no route", Unspecified: "no reason"}[n])
}

// A Packet is an Interest, a Nack of an Interest, or Data. Link.Read can also return an empty
// Packet, which is none of these.
type Packet struct {
	Interest *Interest
	Nack     Nack // 0 unless the packet is a Nack
	Data     *Data
	Token    []byte // the PIT token, which an answer must repeat
	NoCache  bool   // the sender asks that the Data not be cached; this is read but never sent
}

// A Link implements the link protocol NDNLPv2 for one face. One goroutine may write while another
// reads.
type Link struct {
	MTU int // 0 for a stream

	sequence uint64
	partial  []*partial // the packets that are being reassembled, oldest first
}

// Write returns the frames that carry a packet. A packet that needs no headers or fragments is sent
// without an LpPacket around it.
func (l *Link) Write(p Packet) (frames [][]byte) {
	var wire, headers []byte
	if p.Data != nil {
		wire = p.Data.Marshal()
	} else {
		wire = p.Interest.Marshal()
	}
	if len(p.Token) > 0 {
		headers = Append(headers, typeToken, p.Token)
	}
	if p.Nack == Unspecified {
		headers = Append(headers, typeNack, "")
	} else if p.Nack != 0 {
		headers = Append(headers, typeNack, AppendNumber(nil, typeNackReason, uint64(p.Nack)))
	}
	switch {
	case headers == nil && (l.MTU == 0 || len(wire) <= l.MTU):
		return [][]byte{wire}
	case l.MTU == 0 || len(wire)+maxHeaders <= l.MTU:
		return [][]byte{Append(nil, typeLpPacket, Append(headers, typeFragment, wire))}
	}
	pieces := slices.Collect(slices.Chunk(wire, l.MTU-maxHeaders))
	for i, piece := range pieces {
		b := Append(nil, typeSequence, binary.BigEndian.AppendUint64(nil, l.sequence))
		b = AppendNumber(AppendNumber(b, typeFragIndex, uint64(i)), typeFragCount, uint64(len(pieces)))
		frames = append(frames, Append(nil, typeLpPacket, Append(append(b, headers...), typeFragment, piece)))
		headers = nil
		l.sequence++
	}
	return frames
}

// Start sets the first sequence number, which should be random.
func (l *Link) Start(sequence uint64) { l.sequence = sequence }

// A fragment is a parsed LpPacket.
type fragment struct {
	sequence, index, count uint64
	token, payload         []byte
	nack                   Nack
	noCache                bool
}

// Read parses a frame, and may keep references to its bytes. It returns an empty Packet while
// fragments are still missing.
func (l *Link) Read(frame []byte) (Packet, error) {
	typ, value, rest, ok := Cut(frame)
	f := fragment{payload: frame}
	if ok && typ == typeLpPacket && len(rest) == 0 {
		f, ok = parseFragment(value)
		if ok && f.count > 1 {
			f, ok = l.assemble(f)
		} else { // copy, so that a small packet cannot keep a large frame in memory
			f.token, f.payload = bytes.Clone(f.token), bytes.Clone(f.payload)
		}
	}
	if ok && len(f.payload) == 0 {
		return Packet{}, nil
	}
	p := Packet{Token: f.token, Nack: f.nack, NoCache: f.noCache}
	switch typ, value, rest, whole := Cut(f.payload); {
	case !ok || !whole || len(rest) > 0 || len(f.payload) > MaxSize:
		ok = false
	case typ == typeInterest:
		p.Interest, ok = parseInterest(value)
	default:
		p.Data, ok = parseData(f.payload, value)
		ok = ok && typ == typeData && p.Nack == 0
	}
	if !ok {
		return Packet{}, ErrMalformed
	}
	return p, nil
}

func parseFragment(b []byte) (f fragment, ok bool) {
	for f.count, ok = 1, true; ok && len(b) > 0; {
		var typ uint32
		var value []byte
		typ, value, b, ok = Cut(b)
		switch typ {
		case typeSequence:
			f.sequence, ok = Number(value)
		case typeFragIndex:
			f.index, ok = Number(value)
		case typeFragCount:
			f.count, ok = Number(value)
		case typeToken:
			f.token, ok = value, len(value) <= maxToken
		case typeNack:
			f.nack = parseNack(value)
		case typePolicy:
			f.noCache = innerNumber(value, typePolicyType) == policyNoCache
		case typeFragment:
			f.payload, ok = value, len(b) == 0
		default:
			ok = ok && typ >= 800 && typ <= 959 && typ%4 == 0 // NDNLPv2 allows these types to be ignored
		}
	}
	return f, ok && f.index < f.count && f.count <= maxFragments
}

// innerNumber returns the number in the first element of b. It returns 0 if that element is not a
// number of the wanted type.
func innerNumber(b []byte, want uint32) uint64 {
	typ, value, _, _ := Cut(b)
	if n, ok := Number(value); ok && typ == want {
		return n
	}
	return 0
}

func parseNack(b []byte) Nack {
	if n := innerNumber(b, typeNackReason); n == uint64(Congestion) || n == uint64(Duplicate) || n == uint64(NoRoute) {
		return Nack(n)
	}
	return Unspecified
}

type partial struct {
	first    fragment // sequence and count are set from whichever fragment arrives first
	payloads [][]byte
	size     int
}

// assemble stores a fragment. Once all the fragments of a packet have arrived, it returns them
// joined as one. Until then it returns an empty fragment.
func (l *Link) assemble(f fragment) (fragment, bool) {
	start := f.sequence - f.index
	i := slices.IndexFunc(l.partial, func(p *partial) bool { return p.first.sequence == start && p.first.count == f.count })
	if i < 0 {
		l.partial = append(slices.Delete(l.partial, 0, max(0, len(l.partial)-maxPartial+1)),
			&partial{first: fragment{sequence: start, count: f.count}, payloads: make([][]byte, f.count)})
		i = len(l.partial) - 1
	}
	p := l.partial[i]
	p.size += len(f.payload) - len(p.payloads[f.index])
	if f.index == 0 {
		p.first.token = bytes.Clone(f.token)
		p.first.nack = f.nack
		p.first.noCache = f.noCache
	}
	p.payloads[f.index] = bytes.Clone(f.payload)
	if p.size <= MaxSize && slices.ContainsFunc(p.payloads, func(b []byte) bool { return b == nil }) {
		return fragment{}, true
	}
	l.partial = slices.Delete(l.partial, i, i+1)
	p.first.payload = slices.Concat(p.payloads...)
	return p.first, p.size <= MaxSize
}
