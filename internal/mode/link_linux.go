package mode

import (
	"net"
	"os"

	"golang.org/x/sys/unix"
)

func bindToDevice(fd uintptr, name string) error {
	return os.NewSyscallError("bind to "+name, unix.BindToDevice(int(fd), name))
}

// KeepQueueShort makes writes to conn block once the kernel holds 32 KiB of unsent data. Otherwise
// megabytes could queue up, and a write deadline would not detect a stalled link.
func KeepQueueShort(conn net.Conn) {
	const unsent = 32 << 10
	if tcp, ok := conn.(*net.TCPConn); ok {
		if raw, err := tcp.SyscallConn(); err == nil {
			// The connection still works if the option cannot be set.
			_ = raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, unsent) })
		}
	}
}
