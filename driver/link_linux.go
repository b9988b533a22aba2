package driver

import (
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"strings"

	"github.com/jsimonetti/rtnetlink/v2"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// linkRequest sends an rtnetlink request about the card. Only the flags in mask are
// changed. The attributes must already be encoded, because package rtnetlink does not
// support IFLA_AF_SPEC.
func (k *linux) linkRequest(kind netlink.HeaderType, how netlink.HeaderFlags, flags, mask uint32, attrs []byte) ([]netlink.Message, error) {
	data, err := (&rtnetlink.LinkMessage{Index: uint32(k.index), Flags: flags, Change: mask}).MarshalBinary()
	if err != nil {
		return nil, err
	}
	return k.links.Execute(netlink.Message{Header: netlink.Header{Type: kind, Flags: netlink.Request | how}, Data: append(data, attrs...)})
}

func (k *linux) link() (flags uint32, attrs []byte, _ error) {
	replies, err := k.linkRequest(unix.RTM_GETLINK, 0, 0, 0, nil)
	if err != nil {
		return 0, nil, err
	}
	if len(replies) != 1 || len(replies[0].Data) < unix.SizeofIfInfomsg {
		return 0, nil, unix.EBADMSG
	}
	return uint32Value(replies[0].Data[8:12]), replies[0].Data[unix.SizeofIfInfomsg:], nil
}

func (k *linux) readLink(s *status) error {
	flags, attrs, err := k.link()
	if err != nil {
		return err
	}
	k.name = unix.ByteSliceToString(attribute(attrs, unix.IFLA_IFNAME))
	s.name = k.name
	s.up = flags&unix.IFF_UP != 0
	s.carrier = flags&unix.IFF_LOWER_UP != 0
	s.mtu = int(uint32Value(attribute(attrs, unix.IFLA_MTU)))
	s.carrierLosses = uint32Value(attribute(attrs, unix.IFLA_CARRIER_DOWN_COUNT))
	copy(s.address[:], attribute(attrs, unix.IFLA_ADDRESS))
	if mode := attribute(attrs, unix.IFLA_AF_SPEC, unix.AF_INET6, unix.IFLA_INET6_ADDR_GEN_MODE); len(mode) == 1 {
		s.linkLocal = linkLocal(mode[0])
		s.ipv6 = readTrimmed(k.ipv6SysctlPath()) != "1"
	}
	return nil
}

func (k *linux) setUp(up bool) error {
	var flags uint32
	if up {
		flags = unix.IFF_UP
	}
	_, err := k.linkRequest(unix.RTM_SETLINK, netlink.Acknowledge, flags, unix.IFF_UP, nil)
	if errors.Is(err, unix.ERFKILL) {
		return errSoftBlock
	}
	return err
}

// setLink sets one link attribute, which is given by its path of nested attributes.
func (k *linux) setLink(value []byte, path ...uint16) (err error) {
	for i := len(path) - 1; i >= 0 && err == nil; i-- {
		value, err = netlink.MarshalAttributes([]netlink.Attribute{{Type: path[i], Data: value}})
	}
	if err == nil {
		_, err = k.linkRequest(unix.RTM_SETLINK, netlink.Acknowledge, 0, 0, value)
	}
	return err
}

func (k *linux) setMTU(mtu int) error {
	return k.setLink(binary.NativeEndian.AppendUint32(nil, uint32(mtu)), unix.IFLA_MTU)
}

func (k *linux) setAddress(a [6]byte) error { return k.setLink(a[:], unix.IFLA_ADDRESS) }

func (k *linux) setLinkLocal(how linkLocal) error {
	return k.setLink([]byte{byte(how)}, unix.IFLA_AF_SPEC, unix.AF_INET6, unix.IFLA_INET6_ADDR_GEN_MODE)
}

func (k *linux) ipv6SysctlPath() string {
	return filepath.Join("/proc/sys/net/ipv6/conf", k.name, "disable_ipv6")
}

func (k *linux) setIPv6(on bool) error {
	if on {
		return writeExisting(k.ipv6SysctlPath(), []byte("0"))
	}
	return writeExisting(k.ipv6SysctlPath(), []byte("1"))
}

// readTrimmed returns a file's content without surrounding space, or "" if the file cannot
// be read.
func readTrimmed(path string) string {
	data, _ := os.ReadFile(path)
	return strings.TrimSpace(string(data))
}

// writeExisting writes to a file that already exists. It never creates one.
func writeExisting(path string, data []byte) error {
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	return errors.Join(err, f.Close())
}
