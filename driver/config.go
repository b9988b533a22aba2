package driver

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"regexp"
	"slices"
	"strings"
)

const (
	defaultSSID = "broadside"
	// defaultBSSID is 02:42:53:49:44:45. It is an individual, locally administered address,
	// which 802.11 requires for an ad-hoc cell.
	defaultBSSID = "\x02BSIDE"
	maxSSID      = 32 // bytes

	fullWidth = 20 // MHz
	halfWidth = 10
)

var countryCode = regexp.MustCompile(`^([A-Z]{2}|00)$`)

// Config names a card and the cell that it is to join. Devices hear each other
// only if Channel, SSID and BSSID are all equal.
type Config struct {
	// Interface is the card's name, such as wlan0.
	Interface string
	// Channel is a channel number in the 2.4 or 5 GHz band.
	Channel int
	// OCB asks for 802.11p's mode, which has no cell and ignores SSID and BSSID.
	OCB bool
	// WidthMHz is 20, or with OCB also 10. Zero means 20.
	WidthMHz int
	// Address is the individual MAC address to use. If it is empty, the card keeps its own.
	Address net.HardwareAddr
	// SSID is at most 32 bytes. Empty means "broadside".
	SSID string
	// BSSID is an individual address. Empty means 02:42:53:49:44:45.
	BSSID net.HardwareAddr
	// Country is an ISO 3166 code such as GB, or empty to keep the current one. The kernel
	// has one country for all cards, so Close does not restore it if another card is up.
	Country string
	// BroadcastRate is in Mbit/s. A card that lacks this rate uses its next
	// lower one. Zero leaves the card's default, which is its slowest.
	BroadcastRate float64
}

// withDefaults fills in the defaults, and rejects values that no card could use.
func (c Config) withDefaults() (Config, error) {
	if c.SSID == "" {
		c.SSID = defaultSSID
	}
	c.Address, c.BSSID = slices.Clone(c.Address), slices.Clone(c.BSSID)
	if len(c.BSSID) == 0 {
		c.BSSID = net.HardwareAddr(defaultBSSID)
	}
	c.Country = strings.ToUpper(c.Country)
	c.WidthMHz = cmp.Or(c.WidthMHz, fullWidth)
	switch {
	case c.Interface == "":
		return c, errors.New("no interface is named: give the WiFi card's, such as wlan0")
	case len(c.SSID) > maxSSID:
		return c, fmt.Errorf("the SSID has %d bytes: shorten it to %d", len(c.SSID), maxSSID)
	case !isIndividual(c.BSSID):
		return c, fmt.Errorf("BSSID %s is not an individual MAC address: use six bytes that start with 02", c.BSSID)
	case len(c.Address) > 0 && !isIndividual(c.Address):
		return c, fmt.Errorf("address %s is not an individual MAC address: use six bytes that start with 02", c.Address)
	case c.WidthMHz != fullWidth && (c.WidthMHz != halfWidth || !c.OCB):
		return c, fmt.Errorf("a channel cannot be %d MHz wide: use 20, or with OCB 10", c.WidthMHz)
	case c.Country != "" && !countryCode.MatchString(c.Country):
		return c, fmt.Errorf("country %q is not an ISO 3166 code: use two letters, such as GB", c.Country)
	case !(c.BroadcastRate >= 0):
		return c, fmt.Errorf("broadcast rate %g is not a rate: give Mbit/s, such as 12", c.BroadcastRate)
	}
	return c, nil
}

func isIndividual(a net.HardwareAddr) bool {
	return len(a) == 6 && a[0]&1 == 0 && [6]byte(a) != [6]byte{}
}
