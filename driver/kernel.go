package driver

import (
	"context"
	"net"

	"github.com/mdlayher/wifi"
)

// A kernel makes single requests about one card and decides nothing. Its errors
// wrap the kernel's errno.
type kernel interface {
	status() (status, error)
	capabilities() (capabilities, error)
	country() (string, error)
	// others describes the machine's other WiFi interfaces.
	others() (others, error)
	stations() ([]Station, error)

	// requestCountry returns before the kernel has acted, and even if it will not.
	requestCountry(code string) error
	setBlocked(soft bool) error
	// setUp(false) also leaves any cell or network.
	setUp(up bool) error
	// setType and setAddress need the link down.
	setType(t wifi.InterfaceType) error
	setAddress(a [6]byte) error
	setMTU(mtu int) error
	setPowerSave(on bool) error
	setIPv6(on bool) error
	setLinkLocal(how linkLocal) error
	// setBroadcastRate needs a joined cell.
	setBroadcastRate(r rate) error
	deleteP2P(device int) error
	deleteStation(a net.HardwareAddr) error

	// join waits for the card's confirmation and returns the BSSID in it, if any.
	join(ctx context.Context, c cell) (net.HardwareAddr, error)
	leave(c cell) error
	// send waits to hear whether a management frame was acknowledged.
	send(ctx context.Context, frame []byte) (acknowledged bool, _ error)

	close() error
}

// settings is what Close gives back.
type settings struct {
	kind      wifi.InterfaceType
	up        bool
	mtu       int
	address   [6]byte
	powerSave bool
	blocked   bool // by software
	ipv6      bool
	linkLocal linkLocal
}

// status is how a card is now.
type status struct {
	settings
	name          string
	hardBlocked   bool
	frequency     int // MHz; 0 if the card does not say
	ssid          string
	carrier       bool
	carrierLosses uint32
}

// linkLocal is how the kernel makes an IPv6 address when a link comes up.
type linkLocal uint8

const noLinkLocal linkLocal = 1 // IN6_ADDR_GEN_MODE_NONE

type capabilities struct {
	driver string
	modes  []wifi.InterfaceType
	bands  []wifi.BandAttributes
	// htIBSS is claimed by every card under mac80211, and so also marks those with
	// a table of stations. brcmfmac would give the whole card's figures for each.
	htIBSS bool
}

type others struct {
	up  bool  // whether any is
	p2p []int // the P2P devices on this card
}

type cell struct {
	ocb       bool
	frequency int // MHz
	width     int // MHz
	ht        bool
	ssid      string
	bssid     net.HardwareAddr // empty for any cell with the SSID
}

// A rate is in nl80211's unit of 100 kbit/s, as on a 20 MHz channel.
type rate uint32

func (r rate) mbits(width int) float64 { return float64(r) / 10 * float64(width) / fullWidth }
