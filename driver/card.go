package driver

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
)

// State is what a card reported once it had joined, which may be less than the
// Config asked for.
type State struct {
	// Driver is the kernel's name for it, such as rt2800usb.
	Driver string
	// Address is the card's own MAC address.
	Address      net.HardwareAddr
	Channel      int
	FrequencyMHz int
	WidthMHz     int
	// HT is set if the card may use the rates of 802.11n.
	HT bool
	// SSID and BSSID are empty with OCB. So is BSSID if the card did not tell it.
	SSID  string
	BSSID net.HardwareAddr
	// OtherCell is set if the card did not take the BSSID. It then misses devices
	// in other cells, but may find them by [Card.Rejoin].
	OtherCell bool
	// Country is the kernel's regulatory domain. "00" is the worldwide one, and
	// "98" allows only what two countries both do.
	Country string
	MTU     int
	// PowerSave is set if the card would not turn that off.
	PowerSave bool
	// BroadcastRate is in Mbit/s. If it could not be set, this is the band's
	// slowest rate, which cards use by default.
	BroadcastRate float64
	// Warnings has a sentence for each other setting that the card did not take.
	Warnings []string
}

// A Card is a WiFi card in a cell. Its methods are safe from any goroutine, and
// take turns.
type Card struct {
	mu     sync.Mutex
	cfg    Config
	kernel kernel
	can    capabilities
	closed bool

	found        settings
	touched      bool   // the link or its settings may differ from found
	foundCountry string // empty unless another was asked for

	channel channel
	cell    cell
	joined  status // as it was just after the last join
	state   State
}

// Join takes the card out of whatever it was doing and returns once it is in
// the cell, with power save and IPv6 off and the largest MTU up to 2,304 that it
// takes. It lifts a software block by rfkill, and deletes a P2P device that is in
// the way. The context bounds only the joining.
//
// A setting that sync can do without becomes one of [State.Warnings] if the
// card lacks it. An error holds a [Fault] or is the context's, and the card is
// given back, as by [Card.Close].
func Join(ctx context.Context, cfg Config) (*Card, error) {
	card, err := join(ctx, cfg, dial)
	if err != nil {
		return nil, fmt.Errorf("set up radio %q: %w", cfg.Interface, err)
	}
	return card, nil
}

func join(ctx context.Context, cfg Config, dial func(name string) (kernel, error)) (*Card, error) {
	c, err := open(cfg, dial)
	if err != nil {
		return nil, err
	}
	if err := c.setUp(ctx); err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

func open(cfg Config, dial func(name string) (kernel, error)) (*Card, error) {
	cfg, err := cfg.complete()
	if err != nil {
		return nil, &Fault{Kind: Unusable, Err: err, Remedy: "mend the configuration"}
	}
	k, err := dial(cfg.Interface)
	if err != nil {
		return nil, explain("find the card", err)
	}
	found, err := k.status()
	c := &Card{cfg: cfg, kernel: k, found: found.settings}
	if err == nil {
		c.can, err = k.capabilities()
	}
	if err != nil {
		return nil, errors.Join(explain("read the card's settings", err), k.close())
	}
	return c, nil
}

// State returns the card's settings as they were when it last joined.
func (c *Card) State() State {
	c.mu.Lock()
	defer c.mu.Unlock()
	s := c.state
	s.Address, s.BSSID, s.Warnings = slices.Clone(s.Address), slices.Clone(s.BSSID), slices.Clone(s.Warnings)
	return s
}

// Check returns a [Fault] unless the card is as it was when it last joined.
func (c *Card) Check() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	now, err := c.status()
	var how string
	switch then := c.joined; {
	case err != nil:
		return err
	case now.hardBlocked:
		return errHardBlock
	case now.blocked:
		return errSoftBlock
	case !now.up:
		how = "was set down"
	case now.kind != then.kind:
		how = "was put in another mode"
	case now.carrierLosses != then.carrierLosses || now.ssid != then.ssid || now.frequency != then.frequency:
		how = "was taken out of its cell"
	case now.address != then.address || now.mtu != then.mtu:
		how = "was given another address or MTU"
	default:
		return nil
	}
	return fault(Disturbed, "if that goes on, "+remedyShare, "the card %s", how)
}

// Reset sets the card up afresh from whatever state it is in. The link goes down
// on the way, which makes most drivers start the hardware again. After an error it
// may be called again, unless the card is [Missing].
func (c *Card) Reset(ctx context.Context) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.setUp(ctx)
}

// Rejoin leaves the cell and joins again with the link up, which empties the table
// of stations. A card that is in another cell than was asked for is free to join
// any with the SSID that it hears. After an error the card may be in no cell, and
// needs [Card.Reset].
func (c *Card) Rejoin(ctx context.Context) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.kernel.leave(c.cell); err != nil {
		return explain("leave the cell", err)
	}
	if c.state.OtherCell {
		c.cell.bssid = nil
	}
	return c.enter(ctx)
}

// status takes a card that has been renamed for gone.
func (c *Card) status() (status, error) {
	now, err := c.kernel.status()
	if err == nil && now.name != c.cfg.Interface {
		return now, fault(Missing, "give its new name in the configuration", "the card was renamed to %q", now.name)
	}
	return now, explain("read the card's settings", err)
}

// warn keeps one of each, because a card may join many times.
func (c *Card) warn(format string, args ...any) {
	if w := fmt.Sprintf(format, args...); !slices.Contains(c.state.Warnings, w) {
		c.state.Warnings = append(c.state.Warnings, w)
	}
}
