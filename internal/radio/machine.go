package radio

import (
	"context"
	"crypto/rand"
	"errors"
	"net"
	"os"
	"syscall"

	"broadside/driver"
	"broadside/internal/config"
	"broadside/rawlink"
)

// A machine is everything that the Manager needs from the operating system.
type machine interface {
	watch(ctx context.Context) <-chan struct{}
	// index returns the interface's index, or 0 if there is no such interface. A card that
	// is plugged in again gets a new index.
	index() int
	claim(ctx context.Context) (card, error)
	open() (link, error)
}

// A card is a driver.Card or, in mode "none", an unmanagedCard.
type card interface {
	State() driver.State
	Check() error
	Reset(ctx context.Context) error
	Rejoin(ctx context.Context) error
	Stations() ([]driver.Station, error)
	Forget(station net.HardwareAddr) error
	Renew(ctx context.Context, station net.HardwareAddr) (heard bool, _ error)
	Close() error
}

type link interface {
	Addr() rawlink.Addr
	MTU() int
	Drops() map[string]uint64
	runTraffic(ctx context.Context, traffic Traffic) error
}

// CardConfig returns the settings that the daemon asks of the card. If the MAC address is
// to be random, each call returns a new one.
func CardConfig(cfg config.Radio) driver.Config {
	address, _ := net.ParseMAC(cfg.MAC) // nil for "random" and "keep"
	if cfg.MAC == config.MACRandom {
		address = make(net.HardwareAddr, 6)
		_, _ = rand.Read(address)      // it never fails
		address[0] = address[0]&^1 | 2 // individual, locally administered
	}
	return driver.Config{
		Interface: cfg.Interface, OCB: cfg.Mode == config.ModeOCB, Channel: cfg.Channel, WidthMHz: cfg.WidthMHz(),
		SSID: cfg.SSID, BSSID: cfg.BSSID, Address: address, Country: cfg.Country, BroadcastRate: cfg.BroadcastRate,
	}
}

// realMachine is the machine that the daemon runs on.
type realMachine struct {
	cfg  config.Radio
	card driver.Config
}

func newRealMachine(cfg config.Radio) realMachine { return realMachine{cfg, CardConfig(cfg)} }

func (realMachine) watch(ctx context.Context) <-chan struct{} { return driver.Watch(ctx) }

func (m realMachine) index() int {
	if ifi, err := net.InterfaceByName(m.cfg.Interface); err == nil {
		return ifi.Index
	}
	return 0
}

func (m realMachine) claim(ctx context.Context) (card, error) {
	if m.cfg.Mode == config.ModeNone {
		return openUnmanaged(m.cfg.Interface)
	}
	c, err := driver.Join(ctx, m.card)
	if err != nil {
		return nil, err
	}
	return c, nil
}

func (m realMachine) open() (link, error) {
	l, err := rawlink.Open(m.cfg.Interface, m.cfg.EtherType)
	switch {
	case err == nil:
		return rawLink{l}, nil
	case errors.Is(err, rawlink.ErrGone), errors.As(err, new(syscall.Errno)) && !errors.Is(err, os.ErrPermission):
		return nil, err
	}
	return nil, unusableError{err}
}

// An unusableError is an error from package rawlink that waiting cannot fix. Its text
// already includes the remedy.
type unusableError struct{ error }

type rawLink struct{ *rawlink.Link }

func (l rawLink) runTraffic(ctx context.Context, traffic Traffic) error {
	return traffic.RunLink(ctx, l.Link)
}

// faultOf classifies any error from a card or a link as a driver.Fault.
func faultOf(err error) *driver.Fault {
	if f, ok := errors.AsType[*driver.Fault](err); ok {
		return f
	}
	switch {
	case errors.Is(err, rawlink.ErrGone), errors.Is(err, syscall.ENODEV):
		return &driver.Fault{Kind: driver.Missing, Err: rawlink.ErrGone, Remedy: "plug the card in again"}
	case errors.As(err, new(unusableError)):
		return &driver.Fault{Kind: driver.Unusable, Err: err, Remedy: "`broadside doctor` checks the card and the daemon's rights"}
	}
	return &driver.Fault{Kind: driver.Failed, Err: err, Remedy: "look in `dmesg` for the reason"}
}
