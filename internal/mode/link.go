package mode

import (
	"context"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"syscall"
)

// A Link is an interface with its IPv4 address. Its sockets are tied to the interface,
// so they neither hear nor reach any other.
type Link struct {
	Interface string // empty ties nothing, for tests on loopback
	Index     int
	Prefix    netip.Prefix // the device's address, and the length of the subnet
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

func (l Link) control(_, _ string, c syscall.RawConn) (err error) {
	if l.Interface == "" {
		return nil
	}
	if closed := c.Control(func(fd uintptr) { err = bindToDevice(fd, l.Interface) }); closed != nil {
		return closed
	}
	return err
}

// Listen takes TCP connections to the device's address.
func (l Link) Listen(ctx context.Context, port uint16) (net.Listener, error) {
	return (&net.ListenConfig{Control: l.control}).Listen(ctx, "tcp4", netip.AddrPortFrom(l.Addr(), port).String())
}

// Dial makes a TCP connection from the device's address.
func (l Link) Dial(ctx context.Context, to netip.AddrPort) (*net.TCPConn, error) {
	return (&net.Dialer{Control: l.control}).DialTCP(ctx, "tcp4", netip.AddrPortFrom(l.Addr(), 0), to)
}

// ListenUDP takes all datagrams to a port that come in by the interface: broadcasts
// too, and those of the groups that are then joined.
func (l Link) ListenUDP(ctx context.Context, port uint16) (*net.UDPConn, error) {
	address := fmt.Sprint(":", port)
	if l.Interface == "" || l.Addr().IsLoopback() {
		address = l.Addr().String() + address
	}
	conn, err := (&net.ListenConfig{Control: l.control}).ListenPacket(ctx, "udp4", address)
	if err != nil {
		return nil, err
	}
	udp, _ := conn.(*net.UDPConn) // as the network says
	return udp, nil
}
