package address

import (
	"errors"
	"net"
	"net/netip"

	"github.com/jsimonetti/rtnetlink/v2"
	"golang.org/x/sys/unix"

	"broadside/internal/mode"
)

const (
	// label marks the daemon's address, so that it can be told from another program's even after
	// the daemon was killed.
	label = "broadside"
	// metric gives the route a low priority, so that a real network with the same subnet is
	// preferred.
	metric = 4000
	maxMTU = 1500
)

// A kernel reads and changes the addresses of one interface through rtnetlink.
type kernel struct {
	*rtnetlink.Conn
	ifi *net.Interface
}

func openKernel(ifi *net.Interface) (*kernel, error) {
	conn, err := rtnetlink.Dial(nil)
	return &kernel{conn, ifi}, err
}

func isLinkDown(err error) bool { return errors.Is(err, unix.ENETDOWN) }

func (k *kernel) list() (own, external []netip.Prefix, _ error) {
	all, err := k.Address.List()
	for _, m := range all {
		if m.Family != unix.AF_INET || int(m.Index) != k.ifi.Index || m.Attributes == nil {
			continue
		}
		address, _ := netip.AddrFromSlice(m.Attributes.Local.To4())
		if prefix := netip.PrefixFrom(address, int(m.PrefixLength)); m.Attributes.Label == label {
			own = append(own, prefix)
		} else {
			external = append(external, prefix)
		}
	}
	return own, external, err
}

// external returns an address that another program has added, or zero if there is none.
func (k *kernel) external() netip.Prefix {
	_, external, _ := k.list() // if this fails, set fails too and reports the error
	return append(external, netip.Prefix{})[0]
}

// set makes prefix the daemon's only address on the interface, or removes the daemon's addresses if
// prefix is zero. The kernel removes a route together with its address.
func (k *kernel) set(prefix netip.Prefix) error {
	own, _, err := k.list()
	for _, old := range own {
		if old != prefix {
			err = errors.Join(err, k.Address.Delete(k.message(old)))
		}
	}
	if err != nil || !prefix.IsValid() {
		return err
	}
	if err := k.Address.New(k.message(prefix)); err != nil && !errors.Is(err, unix.EEXIST) {
		return err
	}
	// The interface has a large MTU for raw frames, but an IP peer may accept only 1,500 bytes.
	err = k.Route.Add(&rtnetlink.RouteMessage{
		Family: unix.AF_INET, DstLength: uint8(prefix.Bits()), Table: unix.RT_TABLE_MAIN, Protocol: unix.RTPROT_STATIC,
		Scope: unix.RT_SCOPE_LINK, Type: unix.RTN_UNICAST,
		Attributes: rtnetlink.RouteAttributes{
			Dst: prefix.Masked().Addr().AsSlice(), Src: prefix.Addr().AsSlice(), OutIface: uint32(k.ifi.Index),
			Priority: metric + uint32(k.ifi.Index), Metrics: &rtnetlink.RouteMetrics{MTU: uint32(min(k.ifi.MTU, maxMTU))},
		},
	})
	if errors.Is(err, unix.EEXIST) {
		return nil
	}
	return err
}

func (k *kernel) message(prefix netip.Prefix) *rtnetlink.AddressMessage {
	address := prefix.Addr().AsSlice()
	return &rtnetlink.AddressMessage{
		Family: unix.AF_INET, PrefixLength: uint8(prefix.Bits()), Index: uint32(k.ifi.Index),
		Attributes: &rtnetlink.AddressAttributes{
			Address: address, Local: address, Broadcast: mode.Link{Prefix: prefix}.Broadcast().AsSlice(),
			Label: label, Flags: unix.IFA_F_NOPREFIXROUTE,
		},
	}
}
