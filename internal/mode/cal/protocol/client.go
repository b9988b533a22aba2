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

// A Client is the end of a session that makes requests. After any error that is not a Reason, it
// can no longer be used.
type Client struct{ *session }

// RunClient starts a session with a consumer, passes it to use, and then ends it.
func RunClient(ctx context.Context, conn net.Conn, counters *mode.Counters, use func(Client) error) error {
	return run(ctx, conn, counters, func(s *session) error {
		agreed, err := s.sendRequest(startSession, []byte{version}, 1)
		if errors.Is(err, WrongVersion) || err == nil && agreed[0] != version {
			counters.Add("unknown_version", 1)
			return WrongVersion
		} else if err != nil {
			return err
		}
		if err := use(Client{s}); err != nil {
			return err
		}
		_, _ = s.sendRequest(endSession, nil, 0) // the work is done even if this fails
		return nil
	})
}

// A ListVersion is a value that changes whenever a consumer gains a recording. It is never zero.
type ListVersion [8]byte

// List returns the consumer's recordings and its list version. If that list version equals known,
// it returns no recordings. This is CAL's list_status.
func (c Client) List(known ListVersion) ([]Recording, ListVersion, error) {
	answer, err := c.sendRequest(listStatus, known[:], 16)
	if err != nil {
		return nil, known, err
	}
	size := binary.BigEndian.Uint64(answer[8:])
	list := new(listReceiver)
	if size > maxList {
		return nil, known, errProtocolViolation
	}
	if err := c.fetch(listStatus, list, size); err != nil {
		return nil, known, err
	}
	return list.recordings, ListVersion(answer), nil
}

type listReceiver struct {
	bytes.Buffer
	recordings []Recording
}

func (*listReceiver) Offset() uint64 { return 0 }
func (*listReceiver) Close()         {}

func (l *listReceiver) Commit() error {
	var ok bool
	l.recordings, ok = parseRecordings(l.Bytes())
	if !ok {
		return Malformed
	}
	return nil
}

// Get fetches a recording into a Receiver, for which the caller has already reserved space. This is
// CAL's ft_get.
func (c Client) Get(r Recording, into Receiver) error {
	id := r.ID()
	if _, err := c.sendRequest(ftGet, binary.BigEndian.AppendUint64(id[:], into.Offset()), 0); err != nil {
		return err
	}
	return c.fetch(ftGet, into, r.Size)
}

func (c Client) fetch(svc service, into Receiver, size uint64) error {
	if err := c.send(svc, ready); err != nil {
		return err
	}
	return c.receiveSegments(svc, into, size)
}

// Put uploads a recording, and returns nil once the consumer has stored it durably. This is CAL's
// ft_put.
func (c Client) Put(r Recording, content io.ReaderAt, progress func(offset uint64)) error {
	answer, err := c.sendRequest(ftPut, r.append(nil), 8)
	if err != nil {
		return err
	}
	offset := binary.BigEndian.Uint64(answer)
	if offset > r.Size {
		return errProtocolViolation
	}
	return c.sendSegments(ftPut, content, offset, r.Size, progress)
}
