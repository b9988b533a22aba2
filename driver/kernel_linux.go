package driver

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"

	"github.com/jsimonetti/rtnetlink/v2"
	"github.com/mdlayher/genetlink"
	"github.com/mdlayher/wifi"
	"golang.org/x/sys/unix"
)

// linux is the real kernel. It knows its card by index, which a card that is
// plugged in again under the same name does not inherit.
type linux struct {
	index   int
	wifi    *wifi.Client
	links   *rtnetlink.Conn
	nl80211 *genetlink.Conn // for the requests that package wifi lacks
	family  genetlink.Family
	opened  []io.Closer
}

func dial(name string) (kernel, error) {
	all, err := net.Interfaces()
	if err != nil {
		return nil, err
	}
	var names []string
	for _, ifi := range all {
		if ifi.Name != name {
			names = append(names, ifi.Name)
			continue
		}
		k := &linux{index: ifi.Index}
		if err := k.connect(); err != nil {
			return nil, errors.Join(err, k.close())
		}
		return k, nil
	}
	return nil, fmt.Errorf("no such interface: plug the card in, or choose one of %q", names)
}

func (k *linux) connect() (err error) {
	if k.nl80211, err = genetlink.Dial(nil); err != nil {
		return err
	}
	k.opened = append(k.opened, k.nl80211)
	if k.family, err = k.nl80211.GetFamily(unix.NL80211_GENL_NAME); errors.Is(err, os.ErrNotExist) {
		return errNotWiFi // the kernel has no WiFi stack at all
	} else if err != nil {
		return err
	}
	if k.wifi, err = wifi.New(); err != nil {
		return err
	}
	k.opened = append(k.opened, k.wifi)
	if k.links, err = rtnetlink.Dial(nil); err != nil {
		return err
	}
	k.opened = append(k.opened, k.links)
	if _, err = k.card(); errors.Is(err, unix.ENODEV) {
		return errNotWiFi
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

func (k *linux) card() (*wifi.Interface, error) {
	cards, err := k.wifi.Interfaces()
	if err != nil {
		return nil, err
	}
	i := slices.IndexFunc(cards, func(c *wifi.Interface) bool { return c.Index == k.index })
	if i < 0 {
		return nil, unix.ENODEV
	}
	return cards[i], nil
}

func (k *linux) status() (status, error) {
	card, err := k.card()
	if err != nil {
		return status{}, err
	}
	link, err := net.InterfaceByIndex(k.index)
	if err != nil {
		return status{}, err
	}
	powerSave, err := k.powerSave()
	return status{
		kind:      card.Type,
		up:        link.Flags&net.FlagUp != 0,
		mtu:       link.MTU,
		powerSave: powerSave,
		frequency: card.Frequency,
	}, err
}

func (k *linux) capabilities() (*wifi.PHY, error) {
	card, err := k.card()
	if err != nil {
		return nil, err
	}
	phys, err := k.wifi.PHYs()
	if err != nil {
		return nil, err
	}
	i := slices.IndexFunc(phys, func(p *wifi.PHY) bool { return p.Index == card.PHY })
	if i < 0 {
		return nil, unix.ENODEV
	}
	return phys[i], nil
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

func (k *linux) setUp(up bool) error {
	m := &rtnetlink.LinkMessage{Index: uint32(k.index), Change: unix.IFF_UP}
	if up {
		m.Flags = unix.IFF_UP
	}
	err := k.links.Link.Set(m)
	if errors.Is(err, unix.ERFKILL) {
		return errBlocked
	}
	return err
}

func (k *linux) setMTU(mtu int) error {
	return k.links.Link.Set(&rtnetlink.LinkMessage{
		Index:      uint32(k.index),
		Attributes: &rtnetlink.LinkAttributes{MTU: uint32(mtu)},
	})
}
