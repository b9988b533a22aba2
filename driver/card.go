package driver

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"syscall"
)

// State is what a card reported once it had joined, which may be less than the
// Config asked for.
type State struct {
	Channel      int
	FrequencyMHz int
	SSID         string
	BSSID        net.HardwareAddr
	// Country is the kernel's regulatory domain; "00" is the worldwide one.
	Country   string
	MTU       int
	PowerSave bool
	// BroadcastRate is in Mbit/s. If it could not be set, this is the band's
	// slowest rate, which cards use by default.
	BroadcastRate float64
	// Warnings has a sentence for each setting that the card did not take.
	Warnings []string
}

// A Card is a WiFi card in a cell. Its methods are safe from any goroutine.
type Card struct {
	name   string
	kernel kernel
	state  State
	// undo has an entry for each change that succeeded, oldest first.
	undo []func() error

	closeOnce sync.Once
	closeErr  error
}

// Join takes the card out of whatever it was doing and returns once it is in
// the cell, with power save off and the largest MTU up to 2,304 that it takes.
// The context bounds only the joining.
//
// A setting that sync can do without becomes one of [State.Warnings] if the
// card lacks it. On an error the card is given back, as by [Card.Close].
func Join(ctx context.Context, cfg Config) (*Card, error) {
	card, err := join(ctx, cfg, dial)
	if err != nil {
		return nil, fmt.Errorf("set up radio %q: %w", cfg.Interface, err)
	}
	return card, nil
}

func join(ctx context.Context, cfg Config, dial func(name string) (kernel, error)) (*Card, error) {
	cfg, err := cfg.complete()
	if err != nil {
		return nil, err
	}
	k, err := dial(cfg.Interface)
	if err != nil {
		return nil, err
	}
	c := &Card{name: cfg.Interface, kernel: k}
	if err := c.setUp(ctx, cfg); err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

// State returns the card's settings as they were when it joined.
func (c *Card) State() State {
	s := c.state
	s.BSSID, s.Warnings = slices.Clone(s.BSSID), slices.Clone(s.Warnings)
	return s
}

// Close leaves the cell and restores the card's type, MTU, power save and link
// state. It does not rejoin a network that the card was in before. A card that
// has been unplugged is not an error, and later calls do nothing.
func (c *Card) Close() error {
	c.closeOnce.Do(func() {
		var errs []error
		for _, undo := range slices.Backward(c.undo) {
			if err := undo(); !errors.Is(err, syscall.ENODEV) {
				errs = append(errs, err)
			}
		}
		c.closeErr = errors.Join(append(errs, c.kernel.close())...)
	})
	return c.closeErr
}

// change moves a setting from one value to another and, if that works,
// arranges for Close to move it back.
func change[T comparable](c *Card, what string, set func(T) error, from, to T) error {
	if from == to {
		return nil
	}
	if err := set(to); err != nil {
		return explain("set the "+what, err)
	}
	c.undo = append(c.undo, func() error {
		return explain(fmt.Sprintf("restore the %s of %q", what, c.name), set(from))
	})
	return nil
}

func (c *Card) warn(format string, args ...any) {
	c.state.Warnings = append(c.state.Warnings, fmt.Sprintf(format, args...))
}
