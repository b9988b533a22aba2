package protocol

import (
	"context"
	"errors"
	"net"
	"time"

	"broadside/internal/mode"
)

const (
	// Patience is the longest wait for a message, or for room to send one.
	Patience = 5 * time.Second
	// maxRejects ends a session with a peer that sends little else.
	maxRejects = 16
)

var (
	errTimeout = errors.New("the peer has stopped answering")
	errRejects = errors.New("the peer sent too many wrong messages")
)

// A session is either end of a connection.
type session struct {
	conn     net.Conn
	group    mode.Group
	counters *mode.Counters
	inbox    chan message // closed after the last
	readErr  error        // why; read it only then
	rejects  int
}

// run gives use a session, and closes conn afterwards or when ctx ends. A goroutine
// reads, so that a sender hears of a damaged segment without waiting for one.
func run(ctx context.Context, conn net.Conn, counters *mode.Counters, use func(*session) error) error {
	ctx, end := context.WithCancel(ctx)
	defer end()
	group, ctx := mode.NewGroup(ctx)
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	s := &session{conn: conn, group: group, counters: counters, inbox: make(chan message, 4)}
	group.Go(func() error {
		s.readErr = s.read(ctx)
		close(s.inbox)
		return nil
	})
	group.Go(func() error {
		defer end()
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
	err := s.conn.SetWriteDeadline(time.Now().Add(Patience))
	if err == nil {
		_, err = s.conn.Write(m.marshal())
	}
	return err
}

func (s *session) send(v service, k kind, body ...byte) error {
	return s.write(message{service: v, kind: k, body: body})
}

// await returns the next message that is right for the state. It rejects the others,
// which do not put off the deadline.
func (s *session) await(deadline time.Time, right func(message) bool) (message, error) {
	timer := time.NewTimer(time.Until(deadline))
	defer timer.Stop()
	for {
		select {
		case <-timer.C:
			return message{}, errTimeout
		case m, open := <-s.inbox:
			if !open {
				return m, s.readErr
			} else if right(m) {
				return m, nil
			} else if err := s.reject(m, WrongState); err != nil {
				return m, err
			}
		}
	}
}

func soon() time.Time { return time.Now().Add(Patience) }

// reject answers no rejection, or two peers could go on for ever.
func (s *session) reject(m message, why Reason) error {
	s.counters.Add("rejected_messages", 1)
	s.rejects++
	switch {
	case s.rejects > maxRejects:
		return errRejects
	case m.damaged:
		why = Damaged
	case m.service == reject:
		return nil
	}
	return s.send(reject, request, byte(why), byte(m.service))
}

// refuse answers a request that the store would not carry out.
func (s *session) refuse(v service, err error) error {
	why, ok := errors.AsType[Reason](err)
	if !ok {
		why = Failed
	}
	return s.send(v, refuse, byte(why))
}

// ask makes a request, and returns the body of its confirmation, which has size bytes
// or more.
func (s *session) ask(v service, body []byte, size int) ([]byte, error) {
	if err := s.send(v, request, body...); err != nil {
		return nil, err
	}
	m, err := s.await(soon(), func(m message) bool { return m.is(v, confirm) || m.is(v, refuse) || m.is(reject, request) })
	switch {
	case err != nil:
		return nil, err
	case m.kind != confirm:
		return nil, m.reason()
	case len(m.body) < size:
		return nil, errBroken
	}
	return m.body, nil
}
