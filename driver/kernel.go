package driver

import (
	"context"
	"net"

	"github.com/mdlayher/wifi"
)

// A kernel sends single requests about one card to the operating system, and makes no
// decisions. Its errors wrap the kernel's errno.
type kernel interface {
	status() (status, error)
	capabilities() (capabilities, error)
	country() (string, error)
	// others describes the machine's other WiFi interfaces.
	otherInterfaces() (otherInterfaces, error)
	stations() ([]Station, error)

	// requestCountry returns before the kernel has applied the country, and succeeds even
	// if the kernel never will.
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
	// send transmits a management frame, and waits to learn whether it was acknowledged.
	send(ctx context.Context, frame []byte) (acknowledged bool, _ error)

	close() error
}

// settings holds the settings of a card that Close restores.
type settings struct {
	kind      wifi.InterfaceType
	up        bool
	mtu       int
	address   [6]byte
	powerSave bool
	blocked   bool // a software rfkill block
	ipv6      bool
	linkLocal linkLocal
}

// status is the current state of a card.
type status struct {
	settings
	name          string
	hardBlocked   bool
	frequency     int // MHz; 0 if the card does not report it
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
	// htIBSS says that the card supports 802.11n rates in ad-hoc mode. Every mac80211 card
	// claims this, so it also identifies the cards that have a real table of stations.
	// brcmfmac would report the whole card's figures for every station.
	htIBSS bool
}

type otherInterfaces struct {
	up  bool  // whether any other WiFi interface is up
	p2p []int // the P2P devices on this card
}

type cell struct {
	ocb       bool
	frequency int // MHz
	width     int // MHz
	ht        bool
	ssid      string
	bssid     net.HardwareAddr // empty means any cell with the SSID
}

// A rate is a bit rate in nl80211's unit of 100 kbit/s. It is the rate on a 20 MHz
// channel; a narrower channel is slower in proportion.
type rate uint32

func (r rate) mbits(width int) float64 { return float64(r) / 10 * float64(width) / fullWidth }
