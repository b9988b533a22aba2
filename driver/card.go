package driver

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
)

// State is what a card reported after it joined the cell. It may fall short of what the
// Config asked for.
type State struct {
	// Driver is the name of the card's kernel driver, such as rt2800usb.
	Driver string
	// Address is the card's own MAC address.
	Address      net.HardwareAddr
	Channel      int
	FrequencyMHz int
	WidthMHz     int
	// HT is set if the card may use the rates of 802.11n.
	HT bool
	// SSID and BSSID are empty in OCB mode. BSSID is also empty if the card did not report
	// it.
	SSID  string
	BSSID net.HardwareAddr
	// OtherCell is set if the card did not accept the configured BSSID. It then cannot hear
	// devices in other cells, but may find them after [Card.Rejoin].
	OtherCell bool
	// Country is the kernel's regulatory domain. "00" is the worldwide domain, and "98" is
	// the intersection of the rules of two countries.
	Country string
	MTU     int
	// PowerSave is set if power saving could not be turned off.
	PowerSave bool
	// BroadcastRate is in Mbit/s. If it could not be set, this is the band's
	// slowest rate, which cards use by default.
	BroadcastRate float64
	// Warnings has one sentence for each other setting that the card did not accept.
	Warnings []string
}

// A Card is a WiFi card that has joined a cell. Its methods are safe for concurrent use,
// and run one at a time.
type Card struct {
	mu     sync.Mutex
	cfg    Config
	kernel kernel
	caps   capabilities
	closed bool

	original        settings // the settings before Join, which Close restores
	modified        bool     // whether the link or its settings may differ from original
	originalCountry string   // the country before Join; empty unless another was requested

	channel channel
	cell    cell
	joined  status // the card's status just after it last joined
	state   State
}

// Join takes over the card, whatever it was doing, and returns when it has joined the
// cell. It turns power save and IPv6 off, and sets the largest MTU that the card accepts,
// up to 2,304. It lifts a software rfkill block, and deletes a P2P device that prevents
// ad-hoc mode. The context applies only to this call.
//
// If the card lacks a setting that is not essential for syncing, that becomes one of
// [State.Warnings]. An error either wraps a [Fault] or is the context's error. After an
// error the card has been restored, as by [Card.Close].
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
	cfg, err := cfg.withDefaults()
	if err != nil {
		return nil, &Fault{Kind: Unusable, Err: err, Remedy: "correct the configuration"}
	}
	k, err := dial(cfg.Interface)
	if err != nil {
		return nil, explain("find the card", err)
	}
	found, err := k.status()
	c := &Card{cfg: cfg, kernel: k, original: found.settings}
	if err == nil {
		c.caps, err = k.capabilities()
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
	s.Address = slices.Clone(s.Address)
	s.BSSID = slices.Clone(s.BSSID)
	s.Warnings = slices.Clone(s.Warnings)
	return s
}

// Check returns a [Fault] unless the card is as it was when it last joined.
func (c *Card) Check() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	current, err := c.status()
	var how string
	switch expected := c.joined; {
	case err != nil:
		return err
	case current.hardBlocked:
		return errHardBlock
	case current.blocked:
		return errSoftBlock
	case !current.up:
		how = "was set down"
	case current.kind != expected.kind:
		how = "was put in another mode"
	case current.carrierLosses != expected.carrierLosses || current.ssid != expected.ssid || current.frequency != expected.frequency:
		how = "was taken out of its cell"
	case current.address != expected.address || current.mtu != expected.mtu:
		how = "was given another address or MTU"
	default:
		return nil
	}
	return fault(Disturbed, "if that goes on, "+remedyInUse, "the card %s", how)
}

// Reset sets the card up again, whatever state it is in. It takes the link down and up,
// which makes most drivers restart the hardware. After an error it may be called again,
// unless the card is [Missing].
func (c *Card) Reset(ctx context.Context) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.setUp(ctx)
}

// Rejoin leaves the cell and joins again without taking the link down. This empties the
// table of stations. A card that did not accept the configured BSSID may then join any
// cell that it hears with the right SSID. After an error the card may be in no cell, and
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
	return c.joinCell(ctx)
}

// status reads the card's current status. A card that has been renamed counts as Missing.
func (c *Card) status() (status, error) {
	current, err := c.kernel.status()
	if err == nil && current.name != c.cfg.Interface {
		return current, fault(Missing, "give its new name in the configuration", "the card was renamed to %q", current.name)
	}
	return current, explain("read the card's settings", err)
}

// addWarning adds a warning to the state. It skips duplicates, because a card may join
// many times.
func (c *Card) addWarning(format string, args ...any) {
	if w := fmt.Sprintf(format, args...); !slices.Contains(c.state.Warnings, w) {
		c.state.Warnings = append(c.state.Warnings, w)
	}
}
