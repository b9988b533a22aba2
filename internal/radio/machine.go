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

// A machine is all that the keeper needs of the kernel.
type machine interface {
	watch(ctx context.Context) <-chan struct{}
	// index is the interface's, or 0 if there is none. A card that is plugged in
	// again has another.
	index() int
	claim(ctx context.Context) (card, error)
	open() (link, error)
}

// A card is a driver.Card, or an interface that is left as it is.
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
	carry(ctx context.Context, traffic Traffic) error
}

// CardConfig returns what the daemon asks of the card. A random address is another
// at each call.
func CardConfig(cfg config.Radio) driver.Config {
	address, _ := net.ParseMAC(cfg.MAC) // none for a word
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

// host is the real machine.
type host struct {
	cfg  config.Radio
	card driver.Config
}

func newHost(cfg config.Radio) host { return host{cfg, CardConfig(cfg)} }

func (host) watch(ctx context.Context) <-chan struct{} { return driver.Watch(ctx) }

func (h host) index() int {
	if ifi, err := net.InterfaceByName(h.cfg.Interface); err == nil {
		return ifi.Index
	}
	return 0
}

func (h host) claim(ctx context.Context) (card, error) {
	if h.cfg.Mode == config.ModeNone {
		return claimPlain(h.cfg.Interface)
	}
	c, err := driver.Join(ctx, h.card)
	if err != nil {
		return nil, err
	}
	return c, nil
}

func (h host) open() (link, error) {
	l, err := rawlink.Open(h.cfg.Interface, h.cfg.EtherType)
	switch {
	case err == nil:
		return rawLink{l}, nil
	case errors.Is(err, rawlink.ErrGone), errors.As(err, new(syscall.Errno)) && !errors.Is(err, os.ErrPermission):
		return nil, err
	}
	return nil, unusable{err}
}

// unusable is a refusal by package rawlink, whose text has the remedy.
type unusable struct{ error }

type rawLink struct{ *rawlink.Link }

func (l rawLink) carry(ctx context.Context, traffic Traffic) error {
	return traffic.RunLink(ctx, l.Link)
}

// faultOf sorts any error from a card or a link.
func faultOf(err error) *driver.Fault {
	if f, ok := errors.AsType[*driver.Fault](err); ok {
		return f
	}
	switch {
	case errors.Is(err, rawlink.ErrGone), errors.Is(err, syscall.ENODEV):
		return &driver.Fault{Kind: driver.Missing, Err: rawlink.ErrGone, Remedy: "plug the card in again"}
	case errors.As(err, new(unusable)):
		return &driver.Fault{Kind: driver.Unusable, Err: err, Remedy: "`broadside doctor` checks the card and the daemon's rights"}
	}
	return &driver.Fault{Kind: driver.Failed, Err: err, Remedy: "look in `dmesg` for the reason"}
}
