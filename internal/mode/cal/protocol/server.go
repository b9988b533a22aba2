package protocol

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"os"

	"broadside/internal/mode"
	"broadside/internal/mode/cal/credential"
)

// A Store holds a consumer's recordings. If a method returns a Reason as its error, that is sent to
// the peer.
type Store interface {
	ListVersion() ListVersion
	List() []Recording
	Open(ID) (*os.File, Recording, error)
	// Begin checks for free space, and returns the Receiver for a recording. If the recording is
	// already stored, the Receiver's offset is the recording's size.
	Begin(Recording) (Receiver, error)
}

type server struct {
	*session
	peer  credential.Identity
	store Store
}

// Serve runs the consumer's end of a session.
func Serve(ctx context.Context, conn net.Conn, peer credential.Identity, store Store, counters *mode.Counters) error {
	return run(ctx, conn, counters, func(s *session) error {
		m, err := s.await(nextDeadline(), func(m message) bool { return m.is(startSession, request) })
		if err != nil {
			return err
		}
		if len(m.body) == 0 || m.body[0] < version { // a client of a later version falls back to this one
			return s.refuse(startSession, WrongVersion)
		}
		if err := s.send(startSession, confirm, version); err != nil {
			return err
		}
		return server{s, peer, store}.serve()
	})
}

func (s server) serve() error {
	for {
		m, err := s.await(nextDeadline(), func(m message) bool { return m.is(m.service, request) && m.service >= endSession && m.service <= ftPut })
		switch {
		case err != nil:
		case m.service == endSession:
			return s.send(endSession, confirm)
		case m.service == ftPut && s.peer.Produces():
			err = s.put(m)
		case m.service == ftGet && s.peer.Consumes():
			err = s.get(m)
		case m.service == listStatus && s.peer.Consumes():
			err = s.list(m)
		default:
			err = s.reject(m, WrongRole)
		}
		if err != nil && !errors.As(err, new(Reason)) {
			return err
		}
	}
}

func (s server) put(m message) error {
	all, _ := parseRecordings(m.body)
	if len(all) != 1 {
		return s.reject(m, Malformed)
	} else if all[0].Producer != s.peer.Name {
		return s.reject(m, WrongRole)
	}
	receiver, err := s.store.Begin(all[0])
	if err != nil {
		return s.refuse(ftPut, err)
	}
	defer receiver.Close()
	if err := s.send(ftPut, confirm, binary.BigEndian.AppendUint64(nil, receiver.Offset())...); err != nil {
		return err
	}
	return s.receiveSegments(ftPut, receiver, all[0].Size)
}

func (s server) get(m message) error {
	if len(m.body) != len(ID{})+8 {
		return s.reject(m, Malformed)
	}
	f, r, err := s.store.Open(ID(m.body))
	if err != nil {
		return s.refuse(ftGet, err)
	}
	defer f.Close()
	offset := binary.BigEndian.Uint64(m.body[len(ID{}):])
	if offset > r.Size {
		return s.reject(m, Malformed)
	}
	return s.confirmAndSend(ftGet, nil, f, offset, r.Size)
}

func (s server) list(m message) error {
	if len(m.body) != len(ListVersion{}) {
		return s.reject(m, Malformed)
	}
	var list []byte
	listVersion := s.store.ListVersion()
	if listVersion != ListVersion(m.body) {
		for _, r := range s.store.List() {
			list = r.append(list)
		}
	}
	size := uint64(len(list))
	return s.confirmAndSend(listStatus, binary.BigEndian.AppendUint64(listVersion[:], size), bytes.NewReader(list), 0, size)
}

func (s server) confirmAndSend(svc service, answer []byte, from io.ReaderAt, offset, size uint64) error {
	if err := s.send(svc, confirm, answer...); err != nil {
		return err
	}
	if _, err := s.await(nextDeadline(), func(m message) bool { return m.is(svc, ready) }); err != nil {
		return err
	}
	return s.sendSegments(svc, from, offset, size, func(uint64) {})
}
