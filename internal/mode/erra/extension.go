package erra

import (
	"crypto/sha256"
	"encoding/binary"
	"math/bits"
	"net/netip"
)

// The kinds of extension. An extension is a packet that Broadside adds to the paper's protocol.
const (
	kindOffer  = 1
	kindReport = 2
)

// maxExtension is the largest body of an extension, in bytes. It also applies to kinds that later
// releases may add.
const maxExtension = 1024

type transferID [8]byte

// extensionHeader returns a header with no source address. A node that implements only the paper
// then cannot mistake the packet for a portion of a real file.
func extensionHeader(kind, counter uint8, length uint64) []byte {
	return header{source: netip.IPv4Unspecified(), counter: counter, length: uint64(kind)<<56 | length}.bytes()
}

// An offer announces a file to its destination, which answers each copy of the offer with a report.
type offer struct {
	counter uint8
	length  int64
	id      transferID
	portion int64
	hash    [sha256.Size]byte
}

// portions returns the number of portions. It is at least 1, because an empty file is sent as one
// empty portion.
func (o offer) portions() int { return int(max(1, (o.length+o.portion-1)/o.portion)) }

// sizeOf returns the size of a portion in bytes. For a number beyond the last portion, the result
// is 0 or negative.
func (o offer) sizeOf(number int) int64 { return min(o.portion, o.length-int64(number)*o.portion) }

func (o offer) bytes() []byte {
	b := append(extensionHeader(kindOffer, o.counter, uint64(o.length)), o.id[:]...)
	return append(binary.BigEndian.AppendUint32(b, uint32(o.portion)), o.hash[:]...)
}

func parseOffer(h header, body []byte) (offer, error) {
	if len(body) != 8+4+sha256.Size {
		return offer{}, errMalformed
	}
	o := offer{
		counter: h.counter, length: int64(h.length << 8 >> 8),
		id: transferID(body), portion: int64(binary.BigEndian.Uint32(body[8:])), hash: [sha256.Size]byte(body[12:]),
	}
	if o.portion < 1 || o.portion > maxPortion || o.length > maxPortions*o.portion {
		return offer{}, errMalformed
	}
	return o, nil
}

// A state is the progress of a file at its destination.
type state uint8

const (
	stateReceiving state = iota
	stateSaving
	stateSaved
	stateDamaged // the file's hash differs from the hash in the offer
	stateRefused
)

// A portionSet has one bit for each portion. Portion 0 is the highest bit of the first byte.
type portionSet [maxPortions / 8]byte

func (s *portionSet) add(number int)      { s[number/8] |= 0x80 >> (number % 8) }
func (s *portionSet) has(number int) bool { return s[number/8]&(0x80>>(number%8)) != 0 }

func (s *portionSet) count() (n int) {
	for _, b := range s {
		n += bits.OnesCount8(b)
	}
	return n
}

// A report tells the source which portions the destination has, and the state of the file.
type report struct {
	id    transferID
	state state
	held  portionSet
	text  string // the saved name, or the reason for a refusal
}

const (
	reportSize = 8 + 1 + maxPortions/8
	maxText    = 200
)

func (r report) bytes() []byte {
	b := append(append(extensionHeader(kindReport, 0, 0), r.id[:]...), byte(r.state))
	return append(append(b, r.held[:]...), r.text[:min(len(r.text), maxText)]...)
}

func parseReport(body []byte) (report, error) {
	if len(body) < reportSize || len(body) > reportSize+maxText || state(body[8]) > stateRefused {
		return report{}, errMalformed
	}
	return report{transferID(body), state(body[8]), portionSet(body[9:]), string(body[reportSize:])}, nil
}
