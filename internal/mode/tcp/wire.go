package tcp

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"io"
	"slices"

	"broadside/discovery"
	"broadside/internal/proto/wire"
	"broadside/rawlink"
)

// magic is the start of a greeting. Its last byte is the protocol version.
var magic = []byte("BSIP\x01")

const (
	greetingSize     = 5 + 6
	announcementSize = greetingSize + 6 + 8
	// maxAnnouncement is larger than announcementSize so that later releases can add fields.
	maxAnnouncement = 512
)

// A digest is a hash of everything that a beacon says about a device's files and keys.
type digest [8]byte

// beaconDigest returns the digest of the beacon in a frame. It returns false unless the frame holds
// a beacon and nothing else.
func beaconDigest(frame []byte) (digest, bool) {
	messages, _ := wire.Parse(frame) // a malformed frame has no messages
	kind, body, _ := messages.Next()
	if kind != wire.Beacon || len(messages) > 0 {
		return digest{}, false
	}
	b, err := discovery.ParseBeacon(body)
	sum := sha256.Sum256(slices.Concat(binary.BigEndian.AppendUint32(nil, b.Count), b.Hash[:], b.Trust[:]))
	return digest(sum[:]), err == nil
}

func greeting(id rawlink.Addr) []byte { return slices.Concat(magic, id[:]) }

func parseGreeting(b []byte) (rawlink.Addr, bool) {
	if len(b) < greetingSize || !bytes.HasPrefix(b, magic) || b[len(magic)]&1 != 0 {
		return rawlink.Addr{}, false
	}
	return rawlink.Addr(b[len(magic):]), true
}

// dropReason returns the name of the counter for a greeting or an announcement that could not be
// parsed.
func dropReason(b []byte) string {
	if at := len(magic) - 1; len(b) > at && bytes.HasPrefix(b, magic[:at]) && b[at] != magic[at] {
		return "unknown_version"
	}
	return "malformed"
}

// An announcement is a UDP broadcast that says that a device accepts connections.
type announcement struct {
	id    rawlink.Addr
	radio rawlink.Addr // the sender's MAC address; zero unless it was sent on the radio
	state digest
}

func (a announcement) marshal() []byte { return slices.Concat(greeting(a.id), a.radio[:], a.state[:]) }

func parseAnnouncement(b []byte) (announcement, bool) {
	id, ok := parseGreeting(b)
	if !ok || len(b) < announcementSize {
		return announcement{}, false
	}
	return announcement{id, rawlink.Addr(b[greetingSize:]), digest(b[greetingSize+6:])}, true
}

// readFrame reads one frame from a stream, using the length in the frame's header.
func readFrame(r io.Reader) ([]byte, error) {
	var header [wire.FrameHeader]byte
	if _, err := io.ReadFull(r, header[:]); err != nil {
		return nil, err
	}
	size := wire.FrameHeader + int(binary.BigEndian.Uint16(header[wire.FrameHeader-2:]))
	if size > rawlink.MaxFrame {
		return nil, wire.ErrMalformed
	}
	frame := append(make([]byte, 0, size), header[:]...)[:size]
	if _, err := io.ReadFull(r, frame[len(header):]); err != nil {
		return nil, err
	}
	_, err := wire.Parse(frame)
	return frame, err
}
