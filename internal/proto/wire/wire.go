// Package wire reads and writes the envelope of every frame: a header, followed by
// messages that each have a kind and a length. It does not parse the body of any message,
// and uses no socket, disk or clock.
package wire

import (
	"encoding/binary"
	"errors"
)

const (
	magic = 0xB51D
	// Version is the version of the protocol. The header is the same in every version.
	Version = 1
)

// Sizes in bytes.
const (
	FrameHeader   = 2 + 1 + 2 // magic, version, length of the messages
	MessageHeader = 1 + 2     // kind, length of the body
	// SmallFrame is the frame size that every device accepts. Only filters and data are
	// ever sent in larger frames, and both can fall back to this size.
	SmallFrame = 1500
	// MaxBody is the largest body that fits in a SmallFrame.
	MaxBody = SmallFrame - FrameHeader - MessageHeader
)

// The reasons for which a frame or message is dropped.
var (
	ErrMalformed       = errors.New("malformed")
	ErrForeign         = errors.New("not a Broadside frame")
	ErrVersion         = errors.New("a frame of an unknown version")
	ErrTooManyRequests = errors.New("too many requests")
	ErrUnasked         = errors.New("an answer to no open request")
	ErrOutOfSequence   = errors.New("sequence number out of range")
)

// NewFrame starts a frame in buf. Append messages to it, then call Seal.
func NewFrame(buf []byte) []byte {
	return append(binary.BigEndian.AppendUint16(buf[:0], magic), Version, 0, 0)
}

// Seal writes the frame's length, and reports whether it holds any message.
func Seal(frame []byte) bool {
	binary.BigEndian.PutUint16(frame[FrameHeader-2:], uint16(len(frame)-FrameHeader))
	return len(frame) > FrameHeader
}

// Begin starts a message. Append its body, then call End with start.
func Begin(frame []byte, kind byte) (_ []byte, start int) {
	return append(frame, kind, 0, 0), len(frame)
}

// End writes the length of the message that began at start.
func End(frame []byte, start int) []byte {
	binary.BigEndian.PutUint16(frame[start+1:], uint16(len(frame)-start-MessageHeader))
	return frame
}

// Messages is the part of a frame that has not been read yet.
type Messages []byte

// Parse checks a frame's envelope and returns its messages. Any bytes after the length
// that the header states are padding.
func Parse(frame []byte) (Messages, error) {
	if len(frame) < FrameHeader || binary.BigEndian.Uint16(frame) != magic {
		return nil, ErrForeign
	}
	if frame[2] != Version {
		return nil, ErrVersion
	}
	end := FrameHeader + int(binary.BigEndian.Uint16(frame[3:]))
	if end > len(frame) {
		return nil, ErrMalformed
	}
	all := Messages(frame[FrameHeader:end])
	for rest := all; len(rest) > 0; {
		_, _, ok := rest.Next()
		if !ok {
			return nil, ErrMalformed
		}
	}
	return all, nil
}

// Next removes and returns the next message, if there is one.
func (m *Messages) Next() (kind byte, body []byte, ok bool) {
	b := *m
	if len(b) < MessageHeader {
		return 0, nil, false
	}
	end := MessageHeader + int(binary.BigEndian.Uint16(b[1:]))
	if end > len(b) {
		return 0, nil, false
	}
	*m = b[end:]
	return b[0], b[MessageHeader:end], true
}
