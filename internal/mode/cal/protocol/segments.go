package protocol

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"time"
)

const (
	// maxRewinds is the most negative acknowledgements that one transfer may have.
	maxRewinds = 16
	// minCheckRate, in bytes per second, limits how long a sender waits while the receiver checks
	// the content.
	minCheckRate = 1 << 20
)

// errProtocolViolation ends a session whose two ends no longer agree on its state.
var errProtocolViolation = errors.New("the peer broke the protocol")

// ErrStopped ends a session because of a problem with one recording. Other recordings may still
// succeed in a new session.
var ErrStopped = errors.New("it stopped in mid-transfer")

// A Receiver accepts the content of a recording. What was written to it is kept after Close, so
// that a later transfer can resume.
type Receiver interface {
	// Offset returns how many bytes are left from earlier transfers.
	Offset() uint64
	io.Writer
	// Commit returns nil once all of the content is checked and durable.
	Commit() error
	Close()
}

// sendSegments sends content without waiting for acknowledgements. On a negative acknowledgement it
// goes back to the offset given there. It returns once the receiver has confirmed the whole
// content.
func (s *session) sendSegments(svc service, from io.ReaderAt, offset, size uint64, progress func(uint64)) error {
	isAnswer := func(m message) bool {
		return m.is(sendSeg, refuse) && len(m.body) == 8 || m.is(svc, confirm) || m.is(svc, refuse) || m.is(svc, working)
	}
	var commitDeadline time.Time // zero until the last segment has been sent
	body := make([]byte, 8+segmentSize)
	rewinds := 0
	for {
		if commitDeadline.IsZero() && len(s.inbox) == 0 {
			n, err := s.sendSegment(from, offset, size, body)
			offset += n
			if err != nil {
				return err
			}
			progress(offset)
			if offset == size {
				commitDeadline = time.Now().Add(time.Minute + time.Duration(size/minCheckRate)*time.Second)
			}
			continue
		}
		m, err := s.await(nextDeadline(), func(m message) bool { return commitDeadline.IsZero() || isAnswer(m) })
		switch {
		case err != nil:
		case !isAnswer(m), commitDeadline.IsZero() && (m.is(svc, confirm) || m.is(svc, working)):
			err = s.reject(m, WrongState)
		case m.is(svc, confirm):
			return nil
		case m.is(svc, refuse) && commitDeadline.IsZero():
			return fmt.Errorf("%w: %s", ErrStopped, m.reason().Error())
		case m.is(svc, refuse):
			return m.reason()
		case m.is(svc, working) && time.Now().After(commitDeadline):
			err = errTimeout
		case m.service == sendSeg:
			s.counters.Add("segments_resent", 1)
			offset = binary.BigEndian.Uint64(m.body)
			commitDeadline = time.Time{}
			rewinds++
			if offset > size || rewinds > maxRewinds {
				err = errProtocolViolation
			}
		}
		if err != nil {
			return err
		}
	}
}

func (s *session) sendSegment(from io.ReaderAt, offset, size uint64, body []byte) (uint64, error) {
	n := min(size-offset, segmentSize)
	binary.BigEndian.PutUint64(body, offset)
	if got, _ := from.ReadAt(body[8:8+n], int64(offset)); uint64(got) < n {
		return 0, fmt.Errorf("%w: it cannot be read", ErrStopped)
	}
	s.counters.Add("bytes_sent", n)
	return n, s.write(message{service: sendSeg, more: offset+n < size, body: body[:8+n]})
}

// receiveSegments writes the segments to a Receiver, and tells the sender the result. If the error
// is a Reason, the session can still be used.
func (s *session) receiveSegments(svc service, into Receiver, size uint64) error {
	offset := into.Offset()
	deadline := nextDeadline()
	rewinds := 0
	for {
		m, err := s.await(deadline, func(m message) bool { return m.damaged || m.is(sendSeg, request) && len(m.body) >= 8 })
		if err != nil {
			return err
		}
		if m.damaged {
			rewinds++
			if rewinds > maxRewinds {
				return errProtocolViolation
			}
			if err := s.send(sendSeg, refuse, binary.BigEndian.AppendUint64(nil, offset)...); err != nil {
				return err
			}
		}
		if m.damaged || binary.BigEndian.Uint64(m.body) != offset {
			continue // skip segments that were sent before the sender saw the negative acknowledgement
		}
		data := m.body[8:]
		offset += uint64(len(data))
		deadline = nextDeadline()
		if offset > size || m.more != (offset < size) || m.more && len(data) == 0 {
			return errProtocolViolation
		}
		if _, err := into.Write(data); err != nil {
			return s.abandon(svc, err)
		}
		s.counters.Add("bytes_received", uint64(len(data)))
		if !m.more {
			return s.commitAndReply(svc, into)
		}
	}
}

// abandon refuses a transfer that is in progress, and keeps reading until the sender stops. Closing
// the connection at once would discard the refusal before the sender has read it.
func (s *session) abandon(svc service, cause error) error {
	err := s.refuse(svc, cause)
	deadline := nextDeadline()
	for err == nil {
		_, err = s.await(deadline, func(message) bool { return true })
	}
	return fmt.Errorf("store the recording: %s", cause.Error())
}

// commitAndReply commits the content and sends the result. The commit finishes even if the sender
// has gone, so that the sender need not come back just for that.
func (s *session) commitAndReply(svc service, into Receiver) error {
	done := make(chan error, 1)
	s.group.Go(func() error {
		result := error(Failed) // this is the result if Commit panics
		defer func() { done <- result }()
		result = into.Commit()
		return nil
	})
	for {
		select {
		case <-time.After(Timeout / 4):
			_ = s.send(svc, working) // if this fails, the final send fails too and returns the error
		case result := <-done:
			if result == nil {
				return s.send(svc, confirm)
			} else if err := s.refuse(svc, result); err != nil {
				return err
			}
			return result
		}
	}
}
