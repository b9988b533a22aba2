package driver

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"

	"github.com/mdlayher/genetlink"
	"github.com/mdlayher/netlink"
	"github.com/mdlayher/wifi"
	"golang.org/x/sys/unix"
)

// linux is the real kernel. It identifies its card by interface index. A card that is
// plugged in again gets a new index, even if its name is the same.
type linux struct {
	index   int
	name    string // the name at the last call of status
	phy     int
	wifi    *wifi.Client
	links   *netlink.Conn
	nl80211 *genetlink.Conn // for the requests that package wifi lacks
	family  genetlink.Family
	opened  []io.Closer
}

func dial(name string) (kernel, error) {
	all, err := net.Interfaces()
	if err != nil {
		return nil, err
	}
	var cards []string
	for _, ifi := range all {
		if ifi.Name == name {
			k := &linux{index: ifi.Index, name: name}
			if err := k.connect(); err != nil {
				return nil, errors.Join(err, k.close())
			}
			return k, nil
		}
		if _, err := os.Stat(sysfs(ifi.Name, "phy80211")); err == nil {
			cards = append(cards, ifi.Name)
		}
	}
	remedy := "plug a WiFi card in, because this machine has none; if one is plugged in, `dmesg` may name firmware that it lacks"
	if len(cards) > 0 {
		remedy = fmt.Sprintf("plug the card in, or set `interface` to one of %q", cards)
	}
	return nil, fault(Missing, remedy, "no such interface")
}

func sysfs(name, file string) string { return filepath.Join("/sys/class/net", name, file) }

func (k *linux) connect() (err error) {
	if k.links, err = netlink.Dial(unix.NETLINK_ROUTE, nil); err != nil {
		return err
	}
	k.opened = append(k.opened, k.links)
	if k.nl80211, err = genetlink.Dial(nil); err != nil {
		return err
	}
	k.opened = append(k.opened, k.nl80211)
	k.family, err = k.nl80211.GetFamily(unix.NL80211_GENL_NAME)
	if errors.Is(err, os.ErrNotExist) {
		return errNotWiFi // the kernel has no WiFi stack at all
	} else if err != nil {
		return err
	}
	if k.wifi, err = wifi.New(); err != nil {
		return err
	}
	k.opened = append(k.opened, k.wifi)
	_, err = k.request(unix.NL80211_CMD_GET_INTERFACE, 0)
	if errors.Is(err, unix.ENODEV) {
		if _, _, err = k.link(); err == nil {
			return errNotWiFi
		}
	}
	return err
}

func (k *linux) close() error {
	var errs []error
	for _, c := range k.opened {
		errs = append(errs, c.Close())
	}
	return errors.Join(errs...)
}

func (k *linux) status() (s status, err error) {
	if err := k.readLink(&s); err != nil {
		return s, err
	}
	replies, err := k.request(unix.NL80211_CMD_GET_INTERFACE, 0)
	if err != nil {
		return s, err
	}
	for _, m := range replies {
		k.phy = int(uint32Value(attribute(m.Data, unix.NL80211_ATTR_WIPHY)))
		s.kind = wifi.InterfaceType(uint32Value(attribute(m.Data, unix.NL80211_ATTR_IFTYPE)))
		s.frequency = int(uint32Value(attribute(m.Data, unix.NL80211_ATTR_WIPHY_FREQ)))
		s.ssid = string(attribute(m.Data, unix.NL80211_ATTR_SSID))
	}
	s.blocked, s.hardBlocked = k.rfkill("soft") == "1", k.rfkill("hard") == "1"
	s.powerSave, err = k.powerSave()
	return s, err
}

// capabilities may be called only after status, which finds the card's phy.
func (k *linux) capabilities() (capabilities, error) {
	phys, err := k.wifi.PHYs()
	if err != nil {
		return capabilities{}, err
	}
	i := slices.IndexFunc(phys, func(p *wifi.PHY) bool { return p.Index == k.phy })
	if i < 0 {
		return capabilities{}, unix.ENODEV
	}
	caps := capabilities{modes: phys[i].SupportedIftypes, bands: phys[i].BandAttributes}
	caps.htIBSS = uint32Value(phys[i].Extra[unix.NL80211_ATTR_FEATURE_FLAGS])&unix.NL80211_FEATURE_HT_IBSS != 0
	if target, err := os.Readlink(sysfs(k.name, "device/driver")); err == nil {
		caps.driver = filepath.Base(target)
	}
	return caps, nil
}

func (k *linux) otherInterfaces() (o otherInterfaces, _ error) {
	all, err := k.wifi.Interfaces()
	for _, other := range all {
		if other.Type == wifi.InterfaceTypeP2PDevice && other.PHY == k.phy {
			o.p2p = append(o.p2p, other.Device)
		}
		if link, err := net.InterfaceByIndex(other.Index); err == nil && other.Index != k.index {
			o.up = o.up || link.Flags&net.FlagUp != 0
		}
	}
	return o, err
}

func (k *linux) stations() ([]Station, error) {
	infos, err := k.wifi.StationInfo(&wifi.Interface{Index: k.index})
	all := make([]Station, len(infos))
	for i, s := range infos {
		all[i] = Station{s.HardwareAddr, s.Connected, s.Inactive, s.Signal, float64(s.TransmitBitrate) / 1e6}
	}
	return all, err
}

func (k *linux) country() (string, error) {
	domain, err := k.wifi.GetRegulatoryDomain()
	if err != nil {
		return "", err
	}
	return domain.Region, nil
}

func (k *linux) requestCountry(code string) error {
	return k.wifi.SetRegulatoryRegion(code, wifi.RegulatoryHintUser)
}

func uint32Attr(kind uint16, v uint32) netlink.Attribute {
	return netlink.Attribute{Type: kind, Data: binary.NativeEndian.AppendUint32(nil, v)}
}

// attribute returns the value at a path of nested attributes, or nil.
func attribute(data []byte, path ...uint16) []byte {
	for _, kind := range path {
		attrs, _ := netlink.UnmarshalAttributes(data)
		i := slices.IndexFunc(attrs, func(a netlink.Attribute) bool { return a.Type&^netlink.Nested == kind })
		if i < 0 {
			return nil
		}
		data = attrs[i].Data
	}
	return data
}

// uint32Value decodes an attribute's value. It returns 0 if the attribute is absent.
func uint32Value(value []byte) uint32 {
	if len(value) != 4 {
		return 0
	}
	return binary.NativeEndian.Uint32(value)
}
