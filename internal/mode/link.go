package mode

import (
	"context"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"syscall"
)

// A Link is a network interface with its IPv4 address. Its sockets are bound to the interface, so
// they neither receive nor send on any other.
type Link struct {
	Interface string // if empty, sockets are not bound to an interface; this is for tests on loopback
	Index     int
	Prefix    netip.Prefix // the device's address, with the prefix length of the subnet
}

func (l Link) String() string { return l.Interface + " " + l.Prefix.String() }

// Addr returns the device's address.
func (l Link) Addr() netip.Addr { return l.Prefix.Addr() }

// Broadcast returns the subnet's last address.
func (l Link) Broadcast() netip.Addr {
	b := l.Addr().As4()
	binary.BigEndian.PutUint32(b[:], binary.BigEndian.Uint32(b[:])|^uint32(0)>>l.Prefix.Bits())
	return netip.AddrFrom4(b)
}

// IsNeighbour reports whether another device on the subnet could have the address.
func (l Link) IsNeighbour(a netip.Addr) bool {
	return l.Prefix.Contains(a) && a != l.Addr() && a != l.Broadcast() && a != l.Prefix.Masked().Addr()
}

func (l Link) bindSocket(_, _ string, c syscall.RawConn) (err error) {
	if l.Interface == "" {
		return nil
	}
	if controlErr := c.Control(func(fd uintptr) { err = bindToDevice(fd, l.Interface) }); controlErr != nil {
		return controlErr
	}
	return err
}

// Listen listens for TCP connections to the device's address.
func (l Link) Listen(ctx context.Context, port uint16) (net.Listener, error) {
	return (&net.ListenConfig{Control: l.bindSocket}).Listen(ctx, "tcp4", netip.AddrPortFrom(l.Addr(), port).String())
}

// Dial makes a TCP connection from the device's address.
func (l Link) Dial(ctx context.Context, to netip.AddrPort) (*net.TCPConn, error) {
	return (&net.Dialer{Control: l.bindSocket}).DialTCP(ctx, "tcp4", netip.AddrPortFrom(l.Addr(), 0), to)
}

// ListenUDP listens for all datagrams that arrive at a port on the interface. That includes
// broadcasts, and the datagrams of any multicast groups that the caller joins later.
func (l Link) ListenUDP(ctx context.Context, port uint16) (*net.UDPConn, error) {
	address := fmt.Sprint(":", port)
	if l.Interface == "" || l.Addr().IsLoopback() {
		address = l.Addr().String() + address
	}
	conn, err := (&net.ListenConfig{Control: l.bindSocket}).ListenPacket(ctx, "udp4", address)
	if err != nil {
		return nil, err
	}
	udp, _ := conn.(*net.UDPConn) // a "udp4" socket always has this type
	return udp, nil
}
