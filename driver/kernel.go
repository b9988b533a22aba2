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
	capabilities() (*wifi.PHY, error)
	country() (string, error)

	// requestCountry returns before the kernel has acted, and even if it will not.
	requestCountry(code string) error
	// setUp(false) also leaves any cell or network.
	setUp(up bool) error
	// setType needs the link down.
	setType(t wifi.InterfaceType) error
	setMTU(mtu int) error
	setPowerSave(on bool) error
	// setBroadcastRate needs a joined cell.
	setBroadcastRate(r rate) error

	// joinIBSS waits for the card's confirmation and returns the BSSID in it.
	joinIBSS(ctx context.Context, c cell) (net.HardwareAddr, error)
	leaveIBSS() error

	close() error
}

// status is how a card is set now.
type status struct {
	kind      wifi.InterfaceType
	up        bool
	mtu       int
	powerSave bool
	frequency int // MHz; 0 if the card does not say
}

type cell struct {
	frequency int // MHz
	ssid      string
	bssid     net.HardwareAddr
}

// A rate is in nl80211's unit of 100 kbit/s.
type rate uint32

func (r rate) mbits() float64 { return float64(r) / 10 }
