package erra

import (
	"encoding/binary"
	"errors"
	"io"
	"net/netip"
	"slices"
)

// The first byte of a packet is one of these control values. Any lower value starts a data packet,
// and is the length of its route.
const (
	controlConnect = 251 + iota
	controlDisconnect
	controlListRequest
	controlList
	controlNoDestination
)

const (
	headerSize = 15
	// maxNodes is the largest network: a source, its first hop, and the longest route that a header
	// can hold.
	maxNodes    = 252
	maxPortions = 256
	maxPortion  = 4_000_000 // the largest portion, in bytes
	maxFile     = maxPortions * maxPortion
)

var errMalformed = errors.New("malformed packet")

// A header starts a data packet.
type header struct {
	source          netip.Addr
	counter, number uint8
	length          uint64       // the length of the file; an extension has its kind in the top byte
	route           []netip.Addr // the nodes after the one that receives the packet
}

func (h header) kind() byte { return byte(h.length >> 56) }

func (h header) bytes() []byte {
	b := append([]byte{byte(len(h.route))}, h.source.AsSlice()...)
	b = binary.BigEndian.AppendUint64(append(b, h.counter, h.number), h.length)
	return appendAddresses(b, h.route...)
}

// readHeader reads the rest of a header, given its first byte. That byte must not be a control
// value.
func readHeader(first byte, r io.Reader) (h header, err error) {
	b := make([]byte, headerSize+4*int(first))
	if _, err := io.ReadFull(r, b[1:]); errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return h, errMalformed
	} else if err != nil {
		return h, err
	}
	h = header{source: netip.AddrFrom4([4]byte(b[1:])), counter: b[5], number: b[6], length: binary.BigEndian.Uint64(b[7:])}
	if h.kind() != 0 && first == 0 {
		return h, nil
	}
	if h.length > maxFile || !isHost(h.source) {
		return h, errMalformed
	}
	h.route, err = parseAddresses(b[headerSize:])
	return h, err
}

func isHost(a netip.Addr) bool {
	return a.IsGlobalUnicast() || a.IsLinkLocalUnicast() || a.IsLoopback()
}

func appendAddresses(b []byte, list ...netip.Addr) []byte {
	for _, a := range list {
		b = append(b, a.AsSlice()...)
	}
	return b
}

// parseAddresses refuses a list that has the same node twice, because a packet could loop on such a
// route.
func parseAddresses(b []byte) (list []netip.Addr, _ error) {
	if len(b)%4 != 0 || len(b) > 4*maxNodes {
		return nil, errMalformed
	}
	for four := range slices.Chunk(b, 4) {
		a := netip.AddrFrom4([4]byte(four))
		if !isHost(a) || slices.Contains(list, a) {
			return nil, errMalformed
		}
		list = append(list, a)
	}
	return list, nil
}

// A controlPacket carries no file data.
type controlPacket struct {
	value     byte
	addresses []netip.Addr
	counter   uint8 // only in controlNoDestination
}

func (s controlPacket) bytes() []byte {
	b := appendAddresses([]byte{s.value}, s.addresses...)
	if s.value == controlNoDestination {
		b = append(b, s.counter)
	}
	return b
}

func parseControl(value byte, body []byte) (s controlPacket, err error) {
	s.value = value
	switch {
	case value == controlNoDestination && len(body) == 5:
		body, s.counter = body[:4], body[4]
	case value == controlDisconnect && len(body) == 4, value == controlList:
	case value == controlNoDestination, len(body) > 0:
		return s, errMalformed
	}
	s.addresses, err = parseAddresses(body)
	return s, err
}
