package rawlink

import (
	"encoding/binary"
	"errors"
	"net"
	"os"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// writeTimeout bounds one Write, so that a stuck WiFi card cannot block the caller forever.
const writeTimeout = 250 * time.Millisecond

// padding fills a payload up to Ethernet's minimum.
var padding [46]byte

type sender struct {
	batchCall
	headers      [batchSize]unix.Mmsghdr
	vectors      [batchSize][2]unix.Iovec // payload and padding
	destinations [batchSize]unix.RawSockaddrLinklayer
}

func (t *sender) init(ifindex int, etherType uint16) {
	protocol := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, etherType))
	for i := range t.headers {
		t.destinations[i] = unix.RawSockaddrLinklayer{
			Family:   unix.AF_PACKET,
			Protocol: protocol,
			Ifindex:  int32(ifindex),
			Halen:    uint8(len(Addr{})),
		}
		h := &t.headers[i].Hdr
		h.Name, h.Namelen = (*byte)(unsafe.Pointer(&t.destinations[i])), unix.SizeofSockaddrLinklayer
		h.Iov = &t.vectors[i][0]
		h.SetIovlen(len(t.vectors[i]))
	}
	t.bind(unix.SYS_SENDMMSG)
}

// load prepares the next system call with the first frames, up to one batch. It stops at a
// frame that is longer than mtu.
func (t *sender) load(frames []Frame, mtu int) {
	n := 0
	for ; n < min(len(frames), batchSize) && len(frames[n].Payload) <= mtu; n++ {
		f := frames[n]
		copy(t.destinations[n].Addr[:], f.Peer[:])
		t.vectors[n] = [2]unix.Iovec{iovec(f.Payload), iovec(padding[:max(0, len(padding)-len(f.Payload))])}
	}
	t.msgs = t.headers[:n]
}

func (s *socket) write(frames []Frame) error {
	defer clear(s.tx.vectors[:])
	err := s.conn.SetWriteDeadline(time.Now().Add(writeTimeout))
	for err == nil && len(frames) > 0 {
		var n int
		n, err = s.send(frames)
		frames = frames[n:]
	}
	switch {
	case s.closed.Load():
		return net.ErrClosed
	case errors.Is(err, os.ErrDeadlineExceeded):
		s.link.drops.add(txTimeout, len(frames))
		return nil
	}
	return err
}

// send returns how many leading frames it sent or dropped. sendmmsg reports an
// error only for its first message, so an error always belongs to frames[0].
func (s *socket) send(frames []Frame) (int, error) {
	if len(frames[0].Payload) > s.link.mtu {
		s.link.drops.add(txOversize, 1)
		return 1, nil
	}
	s.tx.load(frames, s.link.mtu)
	err := s.raw.Write(s.tx.attempt)
	if err == nil && s.tx.errno == unix.ENETDOWN {
		// The socket reports a past outage once, even if the link is up again.
		err = s.raw.Write(s.tx.attempt)
	}
	if err != nil {
		return 0, err
	}
	switch s.tx.errno {
	case 0:
		return s.tx.done, nil
	case unix.ENOBUFS, unix.ENOMEM:
		s.link.drops.add(txQueueFull, 1)
	case unix.ENETDOWN:
		s.link.drops.add(txLinkDown, 1)
	case unix.EMSGSIZE:
		s.link.drops.add(txOversize, 1)
	case unix.ENXIO, unix.ENODEV:
		return 0, ErrGone
	default:
		return 0, os.NewSyscallError("sendmmsg", s.tx.errno)
	}
	return 1, nil
}
