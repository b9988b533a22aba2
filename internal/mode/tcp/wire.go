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

// magic starts a greeting, and ends with the version.
var magic = []byte("BSIP\x01")

const (
	greetingSize     = 5 + 6
	announcementSize = greetingSize + 6 + 8
	// maxAnnouncement leaves later releases room.
	maxAnnouncement = 512
)

// A digest stands for all that a beacon says of a device's files and keys.
type digest [8]byte

// beaconIn returns the digest of a frame that is only a beacon.
func beaconIn(frame []byte) (digest, bool) {
	messages, _ := wire.Parse(frame) // a bad frame has none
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

// faultOf names the counter for a greeting or an announcement that did not parse.
func faultOf(b []byte) string {
	if at := len(magic) - 1; len(b) > at && bytes.HasPrefix(b, magic[:at]) && b[at] != magic[at] {
		return "unknown_version"
	}
	return "malformed"
}

// An announcement says that a device takes connections.
type announcement struct {
	id    rawlink.Addr
	radio rawlink.Addr // zero unless it came by the radio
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

// readFrame cuts a stream by the length in each frame's header.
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
