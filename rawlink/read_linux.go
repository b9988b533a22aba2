package rawlink

import (
	"errors"
	"net"
	"os"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// goneCheckInterval is how often a silent socket checks that its interface still exists.
// The kernel does not wake a reader when it removes an interface that is already down.
const goneCheckInterval = 500 * time.Millisecond

type receiver struct {
	batchCall
	headers  [batchSize]unix.Mmsghdr
	vectors  [batchSize]unix.Iovec
	sources  [batchSize]unix.RawSockaddrLinklayer
	payloads [batchSize][MaxFrame]byte
	frames   [batchSize]Frame
}

func (r *receiver) init() {
	for i := range r.headers {
		r.vectors[i] = iovec(r.payloads[i][:])
		h := &r.headers[i].Hdr
		h.Name, h.Namelen = (*byte)(unsafe.Pointer(&r.sources[i])), unix.SizeofSockaddrLinklayer
		h.Iov = &r.vectors[i]
		h.SetIovlen(1)
	}
	r.msgs = r.headers[:]
	r.bind(unix.SYS_RECVMMSG)
}

func iovec(b []byte) unix.Iovec {
	v := unix.Iovec{Base: unsafe.SliceData(b)}
	v.SetLen(len(b))
	return v
}

func (s *socket) read() ([]Frame, error) {
	for {
		n, err := s.receive()
		if err != nil {
			return nil, err
		}
		if frames := s.accept(n); len(frames) > 0 {
			return frames, nil
		}
	}
}

// receive reads one batch, and returns how many buffers it filled. That is 0 if the link
// is silent or down.
func (s *socket) receive() (int, error) {
	err := s.conn.SetReadDeadline(time.Now().Add(goneCheckInterval))
	if err == nil {
		err = s.raw.Read(s.rx.attempt)
	}
	switch {
	case s.closed.Load():
		return 0, net.ErrClosed
	case err == nil && s.rx.errno == 0:
		return s.rx.done, nil
	case s.gone():
		return 0, ErrGone
	case err == nil && s.rx.errno != unix.ENETDOWN:
		return 0, os.NewSyscallError("recvmmsg", s.rx.errno)
	case err != nil && !errors.Is(err, os.ErrDeadlineExceeded):
		// If the link goes down while the send buffer is full, Go's poller
		// sees a bare EPOLLERR and refuses reads until the buffer drains.
		time.Sleep(10 * time.Millisecond)
	}
	return 0, nil
}

// accept returns the usable frames among the first n buffers, and counts the others as
// dropped.
func (s *socket) accept(n int) []Frame {
	frames := s.rx.frames[:0]
	for i := range n {
		h := &s.rx.headers[i]
		source := Addr(s.rx.sources[i].Addr[:])
		switch {
		case h.Hdr.Flags&unix.MSG_TRUNC != 0:
			s.link.drops.add(rxOversize, 1)
		case source == s.link.addr || source[0]&1 != 0:
			// A reply to a group source would go to everyone.
			s.link.drops.add(rxBadSource, 1)
		default:
			frames = append(frames, Frame{Peer: source, Payload: s.rx.payloads[i][:h.Len:h.Len]})
		}
	}
	return frames
}
