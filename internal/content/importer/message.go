package importer

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"slices"
)

// A kind is the type of a message between Remote and ServeRemote. A message consists of a kind, a
// 32-bit length and a body. The daemon sends the requests, and the client answers each read with
// one message.
type kind byte

const (
	// The daemon sends these kinds.
	kindRead     kind = 'r' // handle (4), offset (8), length (4), expected end (8), name
	kindClose    kind = 'c' // handle (4)
	kindProgress kind = 'p' // a Progress in JSON
	kindResult   kind = 'e' // a result in JSON; the last message
	// The client sends these kinds.
	kindData    kind = 'D' // the bytes; fewer than requested at the end of the file
	kindMissing kind = 'M' // no body
	kindError   kind = 'E' // the error's text
	kindWeb     kind = 'W' // a web.Error in JSON
)

const (
	headerSize = 5
	readSize   = 24 // the size of a kindRead body without the name
	maxRead    = 1 << 20
	maxCause   = 2000
	// maxBody is large enough for a Report with maxFailures failures, even if JSON escapes every
	// byte.
	maxBody    = 4 << 20
	maxHandles = 4
)

type result struct {
	Report Report `json:"report"`
	Error  string `json:"error,omitempty"`
}

// A messageConn is one end of the connection.
type messageConn struct {
	conn    io.ReadWriter
	in, out []byte
}

func (c *messageConn) send(k kind, body []byte) error {
	c.out = append(binary.BigEndian.AppendUint32(append(c.out[:0], byte(k)), uint32(len(body))), body...)
	_, err := c.conn.Write(c.out)
	return err
}

// receive reads one message. The body is valid until the next call.
func (c *messageConn) receive(limit int) (kind, []byte, error) {
	var header [headerSize]byte
	if _, err := io.ReadFull(c.conn, header[:]); err != nil {
		return 0, nil, err
	}
	size := binary.BigEndian.Uint32(header[1:])
	if size > uint32(limit) {
		return 0, nil, fmt.Errorf("a message has %d bytes; the limit is %d", size, limit)
	}
	c.in = slices.Grow(c.in[:0], int(size))[:size]
	_, err := io.ReadFull(c.conn, c.in)
	return kind(header[0]), c.in, err
}

// closeWhenDone closes conn when ctx ends, which interrupts a blocked read or write.
func closeWhenDone(ctx context.Context, conn io.ReadWriter) (stop func() bool) {
	return context.AfterFunc(ctx, func() {
		if closer, ok := conn.(io.Closer); ok {
			_ = closer.Close()
		}
	})
}

// errorText returns the message of err, cut to maxCause bytes.
func errorText(err error) string {
	cause := err.Error()
	return cause[:min(len(cause), maxCause)]
}
