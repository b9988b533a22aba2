package mode

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"

	"golang.org/x/net/ipv4"
)

// ListenMulticast joins multicast groups on the interface. Other programs can use the same port,
// and the socket does not receive its own datagrams.
func (l Link) ListenMulticast(ctx context.Context, port uint16, hops int, groups ...netip.Addr) (*net.UDPConn, error) {
	// Given a multicast address, package net binds to all addresses and lets other programs use the
	// port too.
	conn, err := (&net.ListenConfig{Control: l.bindSocket}).ListenPacket(ctx, "udp4", netip.AddrPortFrom(groups[0], port).String())
	if err != nil {
		return nil, err
	}
	ip, ifi := ipv4.NewPacketConn(conn), &net.Interface{Index: l.Index, Name: l.Interface}
	err = errors.Join(ip.SetMulticastInterface(ifi), ip.SetMulticastTTL(hops), ip.SetMulticastLoopback(false))
	for _, group := range groups {
		err = errors.Join(err, ip.JoinGroup(ifi, &net.UDPAddr{IP: group.AsSlice()}))
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("join %v on %s: %w", groups, l.Interface, err), conn.Close())
	}
	udp, _ := conn.(*net.UDPConn) // a "udp4" socket always has this type
	return udp, nil
}

// ReadDatagrams calls handle with each datagram of up to size bytes from a neighbour, until ctx
// ends. It closes conn. The datagram is valid only during the call.
func (l Link) ReadDatagrams(ctx context.Context, conn *net.UDPConn, size int, handle func(datagram []byte, from netip.AddrPort)) error {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	for buf := make([]byte, size+1); ; {
		n, from, err := conn.ReadFromUDPAddrPort(buf)
		if err != nil {
			return err
		}
		from = netip.AddrPortFrom(from.Addr().Unmap(), from.Port())
		if n <= size && (l.IsNeighbour(from.Addr()) || l.Addr().IsLoopback()) {
			handle(buf[:n], from)
		}
	}
}
