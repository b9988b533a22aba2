package rawlink

import (
	"errors"
	"fmt"
	"math/bits"
	"net"
	"os"
	"sync/atomic"
	"syscall"
	"unsafe"

	"github.com/mdlayher/packet"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

const (
	batchSize     = 32      // frames per system call
	receiveBuffer = 4 << 20 // bytes, the kernel's bookkeeping included
	queuedFrames  = 16      // full frames that may wait in the kernel to be sent
	minEtherType  = 0x0600  // lower values are 802.3 lengths
)

// A socket is a datagram packet socket: the kernel adds and strips the
// Ethernet header, so no payload is copied here.
type socket struct {
	link   *Link
	conn   *packet.Conn
	raw    syscall.RawConn
	closed atomic.Bool
	rx     receiver
	tx     sender
}

func (l *Link) open(etherType uint16) error {
	if etherType < minEtherType {
		return fmt.Errorf("EtherType %#04x would be read as a length: use %#04x or higher", etherType, minEtherType)
	}
	ifi, err := findInterface(l.name)
	if err != nil {
		return err
	}
	l.addr = Addr(ifi.HardwareAddr)
	l.mtu = min(ifi.MTU, MaxFrame)

	conn, err := listen(ifi, etherType)
	if errors.Is(err, os.ErrPermission) {
		return fmt.Errorf("%w: raw frames need CAP_NET_RAW; run as root or grant it", err)
	} else if err != nil {
		return err
	}
	s := &socket{link: l, conn: conn}
	s.raw, err = conn.SyscallConn()
	if err == nil {
		err = s.sizeBuffers()
	}
	if err != nil {
		return errors.Join(err, conn.Close())
	}
	s.rx.init()
	s.tx.init(ifi.Index, etherType)
	l.sock = s
	return nil
}

func findInterface(name string) (*net.Interface, error) {
	all, err := net.Interfaces()
	if err != nil {
		return nil, err
	}
	var names []string
	for _, ifi := range all {
		switch {
		case ifi.Name != name:
			names = append(names, ifi.Name)
		case len(ifi.HardwareAddr) != len(Addr{}):
			return nil, errors.New("it has no Ethernet address: choose a WiFi or Ethernet interface")
		case ifi.MTU < MinFrame:
			return nil, fmt.Errorf("its MTU of %d is too small: raise it to %d or more with `ip link set`", ifi.MTU, MinFrame)
		default:
			return &ifi, nil
		}
	}
	return nil, fmt.Errorf("%w: plug the WiFi card in, or choose one of %q", noInterface{}, names)
}

type noInterface struct{}

func (noInterface) Error() string        { return "no such interface" }
func (noInterface) Is(target error) bool { return target == ErrGone }

// listen opens the socket with a kernel filter that passes only frames for this device, so
// that other devices' transfers take no room in the receive buffer.
func listen(ifi *net.Interface, etherType uint16) (*packet.Conn, error) {
	filter, err := bpf.Assemble([]bpf.Instruction{
		bpf.LoadExtension{Num: bpf.ExtType},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.PACKET_HOST, SkipTrue: 2},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.PACKET_BROADCAST, SkipTrue: 1},
		bpf.RetConstant{Val: 0},
		// Keep one byte more than fits, so that an oversize frame can be detected.
		bpf.RetConstant{Val: MaxFrame + 1},
	})
	if err != nil {
		return nil, err
	}
	return packet.Listen(ifi, packet.Datagram, int(etherType), &packet.Config{Filter: filter})
}

// sizeBuffers sets the sizes of the socket's buffers. It asks for half of each size,
// because the kernel doubles the value.
func (s *socket) sizeBuffers() error {
	var rxErr, txErr error
	err := s.raw.Control(func(fd uintptr) {
		set := func(option, bytes int) error {
			return os.NewSyscallError("setsockopt", unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, option, bytes/2))
		}
		// Without CAP_NET_ADMIN, net.core.rmem_max caps the buffer.
		if err := set(unix.SO_RCVBUFFORCE, receiveBuffer); err != nil {
			rxErr = set(unix.SO_RCVBUF, receiveBuffer)
		}
		txErr = set(unix.SO_SNDBUF, queuedFrames*frameCharge(s.link.mtu))
	})
	return errors.Join(err, rxErr, txErr)
}

// frameCharge estimates what the kernel charges to a socket for one frame: a
// power-of-two allocation that also holds headers, and the sk_buff itself.
func frameCharge(payload int) int {
	const headers, skBuff = 448, 256
	return 1<<bits.Len(uint(payload+headers-1)) + skBuff
}

// gone reports whether the kernel has unbound the socket, as it does when the
// interface is removed or moved to another namespace.
func (s *socket) gone() bool {
	var gone bool
	err := s.raw.Control(func(fd uintptr) {
		name, _ := unix.Getsockname(int(fd))
		bound, ok := name.(*unix.SockaddrLinklayer)
		gone = ok && bound.Ifindex < 0
	})
	return err == nil && gone
}

// overflows returns the kernel's receive drops since the last call.
func (s *socket) overflows() uint64 {
	stats, err := s.conn.Stats()
	if err != nil {
		return 0
	}
	return uint64(stats.Drops)
}

func (s *socket) close() error {
	s.closed.Store(true)
	return s.conn.Close()
}

// A batchCall is one recvmmsg or sendmmsg system call. Its arguments and results are
// fields, and the attempt function is created only once, because a new closure for each
// call would allocate.
type batchCall struct {
	msgs    []unix.Mmsghdr
	done    int // how many messages were sent or received, if errno is 0
	errno   syscall.Errno
	attempt func(fd uintptr) (finished bool)
}

func (c *batchCall) bind(trap uintptr) {
	c.attempt = func(fd uintptr) bool {
		for {
			n, _, errno := unix.Syscall6(trap, fd, uintptr(unsafe.Pointer(&c.msgs[0])), uintptr(len(c.msgs)), 0, 0, 0)
			if errno != unix.EINTR {
				c.done, c.errno = int(n), errno
				return errno != unix.EAGAIN
			}
		}
	}
}
