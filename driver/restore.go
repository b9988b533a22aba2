package driver

import (
	"errors"
	"fmt"
	"slices"
)

// Close leaves the cell, and restores the card's type, address, MTU, power save, IPv6
// settings, link state and rfkill block to what they were before Join. It restores the
// country too, unless another card is up. It does not rejoin a network that the card was
// in before. It is not an error if the card has been unplugged. Further calls do nothing.
func (c *Card) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return nil
	}
	c.closed = true
	var errs []error
	if c.modified {
		errs = c.restore()
	}
	errs = append(errs, c.restoreCountry(), c.kernel.close())
	// A card that is blocked now cannot come up again.
	errs = slices.DeleteFunc(errs, func(err error) bool { return isKind(err, Missing) || isKind(err, Blocked) })
	if err := errors.Join(errs...); err != nil {
		return fmt.Errorf("give back radio %q: %w", c.cfg.Interface, err)
	}
	return nil
}

// restore continues after a failure, so that it restores as many settings as it can.
func (c *Card) restore() []error {
	k, original := c.kernel, c.original
	current, err := k.status()
	if err != nil {
		return []error{explain("read the card's settings", err)}
	}
	if current.settings == original && c.cell.frequency == 0 {
		return nil // Nothing has changed, and the card never joined a cell.
	}
	// Some drivers accept the power save setting only while the link is up. The last
	// attempt below reports any failure.
	_ = change("power save", k.setPowerSave, &current.powerSave, original.powerSave)
	errs := []error{change("link state", k.setUp, &current.up, false)}
	c.setPowerSaveEarly(&current.settings, original.powerSave)
	return append(errs,
		change("mode", k.setType, &current.kind, original.kind),
		change("MAC address", k.setAddress, &current.address, original.address),
		change("MTU", k.setMTU, &current.mtu, original.mtu),
		change("IPv6 address mode", k.setLinkLocal, &current.linkLocal, original.linkLocal),
		change("IPv6 state", k.setIPv6, &current.ipv6, original.ipv6),
		change("link state", k.setUp, &current.up, original.up),
		change("power save", k.setPowerSave, &current.powerSave, original.powerSave),
		change("rfkill block", k.setBlocked, &current.blocked, original.blocked || current.blocked),
	)
}
