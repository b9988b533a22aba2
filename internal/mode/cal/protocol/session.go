package protocol

import (
	"context"
	"errors"
	"net"
	"time"

	"broadside/internal/mode"
)

const (
	// Timeout is the longest wait to receive a message, or to send one.
	Timeout = 5 * time.Second
	// maxRejects is how many rejected messages a session tolerates before it ends.
	maxRejects = 16
)

var (
	errTimeout        = errors.New("the peer has stopped answering")
	errTooManyRejects = errors.New("the peer sent too many wrong messages")
)

// A session is either end of a connection.
type session struct {
	conn     net.Conn
	group    mode.Group
	counters *mode.Counters
	inbox    chan message // closed after the last message
	readErr  error        // why reading stopped; valid only once inbox is closed
	rejects  int
}

// run passes a session to use, and closes conn when use returns or ctx ends. A separate goroutine
// reads, so that a sender learns of a damaged segment without stopping to wait.
func run(ctx context.Context, conn net.Conn, counters *mode.Counters, use func(*session) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	group, ctx := mode.NewGroup(ctx)
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	s := &session{conn: conn, group: group, counters: counters, inbox: make(chan message, 4)}
	group.Go(func() error {
		s.readErr = s.read(ctx)
		close(s.inbox)
		return nil
	})
	group.Go(func() error {
		defer cancel()
		return use(s)
	})
	return group.WaitAndRepanic()
}

func (s *session) read(ctx context.Context) error {
	for {
		m, err := readMessage(s.conn)
		if err != nil {
			return err
		}
		select {
		case s.inbox <- m:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (s *session) write(m message) error {
	err := s.conn.SetWriteDeadline(time.Now().Add(Timeout))
	if err == nil {
		_, err = s.conn.Write(m.marshal())
	}
	return err
}

func (s *session) send(svc service, k kind, body ...byte) error {
	return s.write(message{service: svc, kind: k, body: body})
}

// await returns the next message for which expected returns true. It rejects all other messages,
// and they do not extend the deadline.
func (s *session) await(deadline time.Time, expected func(message) bool) (message, error) {
	timer := time.NewTimer(time.Until(deadline))
	defer timer.Stop()
	for {
		select {
		case <-timer.C:
			return message{}, errTimeout
		case m, open := <-s.inbox:
			if !open {
				return m, s.readErr
			} else if expected(m) {
				return m, nil
			} else if err := s.reject(m, WrongState); err != nil {
				return m, err
			}
		}
	}
}

func nextDeadline() time.Time { return time.Now().Add(Timeout) }

// reject tells the peer that a message was wrong. It never answers a rejection, because two peers
// could then reject each other's messages for ever.
func (s *session) reject(m message, reason Reason) error {
	s.counters.Add("rejected_messages", 1)
	s.rejects++
	switch {
	case s.rejects > maxRejects:
		return errTooManyRejects
	case m.damaged:
		reason = Damaged
	case m.service == reject:
		return nil
	}
	return s.send(reject, request, byte(reason), byte(m.service))
}

// refuse answers a request that the store could not carry out.
func (s *session) refuse(svc service, err error) error {
	reason, ok := errors.AsType[Reason](err)
	if !ok {
		reason = Failed
	}
	return s.send(svc, refuse, byte(reason))
}

// sendRequest sends a request, and returns the body of its confirmation. That body has at least
// size bytes.
func (s *session) sendRequest(svc service, body []byte, size int) ([]byte, error) {
	if err := s.send(svc, request, body...); err != nil {
		return nil, err
	}
	m, err := s.await(nextDeadline(), func(m message) bool { return m.is(svc, confirm) || m.is(svc, refuse) || m.is(reject, request) })
	switch {
	case err != nil:
		return nil, err
	case m.kind != confirm:
		return nil, m.reason()
	case len(m.body) < size:
		return nil, errProtocolViolation
	}
	return m.body, nil
}
