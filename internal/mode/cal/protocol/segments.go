package protocol

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"time"
)

const (
	// maxRewinds bounds the negative acknowledgements of one transfer.
	maxRewinds = 16
	// leastCheckRate, in bytes a second, bounds how long a receiver may be working.
	leastCheckRate = 1 << 20
)

// errBroken ends a session whose two ends no longer agree on its state.
var errBroken = errors.New("the peer broke the protocol")

// ErrStopped ends a session for a fault of one recording, which the next may not have.
var ErrStopped = errors.New("it stopped in mid-transfer")

// An Arrival takes a recording's content. What it was given outlasts it.
type Arrival interface {
	// Offset returns how many bytes it has from before.
	Offset() uint64
	io.Writer
	// Commit returns nil once all of the content is checked and durable.
	Commit() error
	Close()
}

// sendSegments waits for no acknowledgement, and goes back at a negative one. It returns
// once the receiver has confirmed the whole.
func (s *session) sendSegments(v service, from io.ReaderAt, offset, size uint64, progress func(uint64)) error {
	isAnswer := func(m message) bool {
		return m.is(sendSeg, refuse) && len(m.body) == 8 || m.is(v, confirm) || m.is(v, refuse) || m.is(v, working)
	}
	var giveUp time.Time // zero until the last segment has gone
	for body, rewinds := make([]byte, 8+segmentSize), 0; ; {
		if giveUp.IsZero() && len(s.inbox) == 0 {
			n, err := s.sendSegment(from, offset, size, body)
			offset += n
			if err != nil {
				return err
			}
			progress(offset)
			if offset == size {
				giveUp = time.Now().Add(time.Minute + time.Duration(size/leastCheckRate)*time.Second)
			}
			continue
		}
		m, err := s.await(soon(), func(m message) bool { return giveUp.IsZero() || isAnswer(m) })
		switch {
		case err != nil:
		case !isAnswer(m), giveUp.IsZero() && (m.is(v, confirm) || m.is(v, working)):
			err = s.reject(m, WrongState)
		case m.is(v, confirm):
			return nil
		case m.is(v, refuse) && giveUp.IsZero():
			return fmt.Errorf("%w: %s", ErrStopped, m.reason().Error())
		case m.is(v, refuse):
			return m.reason()
		case m.is(v, working) && time.Now().After(giveUp):
			err = errTimeout
		case m.service == sendSeg:
			s.counters.Add("segments_resent", 1)
			offset, giveUp, rewinds = binary.BigEndian.Uint64(m.body), (time.Time{}), rewinds+1
			if offset > size || rewinds > maxRewinds {
				err = errBroken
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

// receiveSegments fills an arrival, and tells the sender what became of it. A Reason
// leaves the session fit for more.
func (s *session) receiveSegments(v service, into Arrival, size uint64) error {
	for offset, deadline, rewinds := into.Offset(), soon(), 0; ; {
		m, err := s.await(deadline, func(m message) bool { return m.damaged || m.is(sendSeg, request) && len(m.body) >= 8 })
		if err != nil {
			return err
		}
		if m.damaged {
			rewinds++
			if rewinds > maxRewinds {
				return errBroken
			}
			if err := s.send(sendSeg, refuse, binary.BigEndian.AppendUint64(nil, offset)...); err != nil {
				return err
			}
		}
		if m.damaged || binary.BigEndian.Uint64(m.body) != offset {
			continue // it was on its way before the sender heard
		}
		data := m.body[8:]
		offset, deadline = offset+uint64(len(data)), soon()
		if offset > size || m.more != (offset < size) || m.more && len(data) == 0 {
			return errBroken
		}
		if _, err := into.Write(data); err != nil {
			return s.abandon(v, err)
		}
		s.counters.Add("bytes_received", uint64(len(data)))
		if !m.more {
			return s.conclude(v, into)
		}
	}
}

// abandon reads on until the sender has heard. A close would throw the refusal away.
func (s *session) abandon(v service, cause error) error {
	for err, deadline := s.refuse(v, cause), soon(); err == nil; {
		_, err = s.await(deadline, func(message) bool { return true })
	}
	return fmt.Errorf("store the recording: %s", cause.Error())
}

// conclude lets a commit finish even if the sender has gone, so that it need not come
// again for that.
func (s *session) conclude(v service, into Arrival) error {
	done := make(chan error, 1)
	s.group.Go(func() error {
		result := error(Failed) // if it panics
		defer func() { done <- result }()
		result = into.Commit()
		return nil
	})
	for {
		select {
		case <-time.After(Patience / 4):
			_ = s.send(v, working) // the last send will fail too
		case result := <-done:
			if result == nil {
				return s.send(v, confirm)
			} else if err := s.refuse(v, result); err != nil {
				return err
			}
			return result
		}
	}
}
