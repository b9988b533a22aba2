// Package protocol implements CAL's services on one connection whose peer is already authenticated.
// It does not decide what is sent or to whom. docs/modes/cal.md gives the format.
package protocol

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"io"
)

type service byte

// The services. Publishing is done with DNS-SD, so a message for that service is always rejected.
const (
	publish service = iota
	startSession
	endSession
	listStatus
	ftGet
	ftPut
	sendSeg
	reject
)

// A kind is the role of a message within its service.
type kind byte

const (
	request kind = iota
	confirm
	refuse
	ready   // the client is ready to receive the segments
	working // the receiver is still checking, and will answer later
)

const (
	version     = 1
	moreBit     = 0x80
	headerSize  = 4
	trailerSize = 8
	segmentSize = 32 << 10
	maxBody     = 64 << 10
)

// A Reason is why something was refused or rejected.
type Reason byte

// The reasons. Their values are sent on the wire.
const (
	WrongRole Reason = iota + 1
	WrongState
	Malformed
	Damaged
	WrongVersion
	NoSpace
	NotFound
	Busy
	Mismatch
	Failed
)

func (r Reason) Error() string {
	if texts := []string{
		WrongRole: "the credential's role does not allow that", WrongState: "that message was out of turn", Malformed: "a message was malformed",
		Damaged: "a message was damaged", WrongVersion: "the protocol's version is unknown", NoSpace: "there is no room for it",
		NotFound: "there is no such recording", Busy: "it is arriving already", Mismatch: "the content does not match its hash",
		Failed: "the disk failed",
	}; r > 0 && int(r) < len(texts) {
		return texts[r]
	}
	return fmt.Sprintf("refused for reason %d", byte(r))
}

type message struct {
	service service
	kind    kind
	more    bool
	body    []byte
	damaged bool // the trailer did not match, so no other field can be trusted
}

func (m message) is(s service, k kind) bool { return !m.damaged && m.service == s && m.kind == k }

// reason returns the Reason of a refusal or rejection, which is the first byte of its body.
func (m message) reason() Reason { return Reason(append(m.body, byte(Failed))[0]) }

func (m message) marshal() []byte {
	b := binary.BigEndian.AppendUint32(make([]byte, 0, headerSize+len(m.body)+trailerSize), uint32(len(m.body)))
	b[0] = byte(m.service)<<4 | byte(m.kind)
	if m.more {
		b[0] |= moreBit
	}
	b = append(b, m.body...)
	sum := sha256.Sum256(b)
	return append(b, sum[:trailerSize]...)
}

func readMessage(r io.Reader) (message, error) {
	var header [headerSize]byte
	if _, err := io.ReadFull(r, header[:]); err != nil {
		return message{}, err
	}
	end := headerSize + int(binary.BigEndian.Uint32(header[:])&0xffffff)
	if end > headerSize+maxBody {
		return message{}, fmt.Errorf("a message of %d bytes is over the limit", end)
	}
	b := make([]byte, end+trailerSize)
	if _, err := io.ReadFull(r, b[copy(b, header[:]):]); err != nil {
		return message{}, err
	}
	sum := sha256.Sum256(b[:end])
	return message{
		service: service(b[0] >> 4 & 7), kind: kind(b[0] & 15), more: b[0]&moreBit != 0,
		body: b[headerSize:end:end], damaged: !bytes.Equal(sum[:trailerSize], b[end:]),
	}, nil
}
