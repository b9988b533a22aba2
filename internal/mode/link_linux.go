package mode

import (
	"net"
	"os"

	"golang.org/x/sys/unix"
)

func bindToDevice(fd uintptr, name string) error {
	return os.NewSyscallError("bind to "+name, unix.BindToDevice(int(fd), name))
}

// KeepQueueShort has a write wait while the kernel holds a little that it has not sent.
// Otherwise megabytes would queue, and a write's deadline would say nothing of the link.
func KeepQueueShort(conn net.Conn) {
	const unsent = 32 << 10
	if tcp, ok := conn.(*net.TCPConn); ok {
		if raw, err := tcp.SyscallConn(); err == nil {
			// Without it the connection still works.
			_ = raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, unsent) })
		}
	}
}
