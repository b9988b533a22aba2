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
	// label tells the daemon's address from another program's, also after a kill.
	label = "broadside"
	// metric leaves the subnet to any real network that has it too.
	metric = 4000
	maxMTU = 1500
)

// A kernel is one interface's addresses.
type kernel struct {
	*rtnetlink.Conn
	ifi *net.Interface
}

func openKernel(ifi *net.Interface) (*kernel, error) {
	conn, err := rtnetlink.Dial(nil)
	return &kernel{conn, ifi}, err
}

func isLinkDown(err error) bool { return errors.Is(err, unix.ENETDOWN) }

func (k *kernel) list() (own, foreign []netip.Prefix, _ error) {
	all, err := k.Address.List()
	for _, m := range all {
		if m.Family != unix.AF_INET || int(m.Index) != k.ifi.Index || m.Attributes == nil {
			continue
		}
		address, _ := netip.AddrFromSlice(m.Attributes.Local.To4())
		if prefix := netip.PrefixFrom(address, int(m.PrefixLength)); m.Attributes.Label == label {
			own = append(own, prefix)
		} else {
			foreign = append(foreign, prefix)
		}
	}
	return own, foreign, err
}

// foreign returns an address that another program has given, if there is one.
func (k *kernel) foreign() netip.Prefix {
	_, foreign, _ := k.list() // set will fail too, and say why
	return append(foreign, netip.Prefix{})[0]
}

// set leaves prefix as the daemon's only address, or none if it is zero. A route goes
// with its address.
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
	// The card's MTU is for raw frames. An IP peer may take only 1,500 bytes.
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
