package protocol

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"

	"broadside/internal/mode"
)

// A Client is the calling end of a session. After an error that is no Reason, it is of
// no more use.
type Client struct{ *session }

// Call starts a session with a consumer, lets use work with it, and ends it.
func Call(ctx context.Context, conn net.Conn, counters *mode.Counters, use func(Client) error) error {
	return run(ctx, conn, counters, func(s *session) error {
		agreed, err := s.ask(startSession, []byte{version}, 1)
		if errors.Is(err, WrongVersion) || err == nil && agreed[0] != version {
			counters.Add("unknown_version", 1)
			return WrongVersion
		} else if err != nil {
			return err
		}
		if err := use(Client{s}); err != nil {
			return err
		}
		_, _ = s.ask(endSession, nil, 0) // the work is done either way
		return nil
	})
}

// An Edition changes whenever a consumer gains a recording. It is never zero.
type Edition [8]byte

// List is list_status. It gives no recordings if the consumer is still at the edition known.
func (c Client) List(known Edition) ([]Recording, Edition, error) {
	answer, err := c.ask(listStatus, known[:], 16)
	if err != nil {
		return nil, known, err
	}
	size, list := binary.BigEndian.Uint64(answer[8:]), new(listArrival)
	if size > maxList {
		return nil, known, errBroken
	}
	if err := c.fetch(listStatus, list, size); err != nil {
		return nil, known, err
	}
	return list.recordings, Edition(answer), nil
}

type listArrival struct {
	bytes.Buffer
	recordings []Recording
}

func (*listArrival) Offset() uint64 { return 0 }
func (*listArrival) Close()         {}

func (l *listArrival) Commit() error {
	var ok bool
	l.recordings, ok = parseRecordings(l.Bytes())
	if !ok {
		return Malformed
	}
	return nil
}

// Get is ft_get. The caller has made room by beginning the arrival.
func (c Client) Get(r Recording, into Arrival) error {
	id := r.ID()
	if _, err := c.ask(ftGet, binary.BigEndian.AppendUint64(id[:], into.Offset()), 0); err != nil {
		return err
	}
	return c.fetch(ftGet, into, r.Size)
}

func (c Client) fetch(v service, into Arrival, size uint64) error {
	if err := c.send(v, ready); err != nil {
		return err
	}
	return c.receiveSegments(v, into, size)
}

// Put is ft_put. It returns nil once the consumer has stored the recording durably.
func (c Client) Put(r Recording, content io.ReaderAt, progress func(offset uint64)) error {
	answer, err := c.ask(ftPut, r.append(nil), 8)
	if err != nil {
		return err
	}
	offset := binary.BigEndian.Uint64(answer)
	if offset > r.Size {
		return errBroken
	}
	return c.sendSegments(ftPut, content, offset, r.Size, progress)
}
