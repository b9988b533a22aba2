package driver

import (
	"errors"
	"fmt"
	"slices"
)

// Close leaves the cell and restores the card's type, address, MTU, power save,
// IPv6 settings, link state and rfkill block to what Join found, and the country
// unless another card is up. It does not rejoin a network that the card was in
// before. A card that has been unplugged is not an error, and later calls do
// nothing.
func (c *Card) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return nil
	}
	c.closed = true
	var errs []error
	if c.touched {
		errs = c.restore()
	}
	errs = append(errs, c.restoreCountry(), c.kernel.close())
	// A card that is blocked now cannot come up again.
	errs = slices.DeleteFunc(errs, func(err error) bool { return is(err, Missing) || is(err, Blocked) })
	if err := errors.Join(errs...); err != nil {
		return fmt.Errorf("give back radio %q: %w", c.cfg.Interface, err)
	}
	return nil
}

// restore goes on after a failure, to give back as much as it can.
func (c *Card) restore() []error {
	k, found := c.kernel, c.found
	now, err := k.status()
	if err != nil {
		return []error{explain("read the card's settings", err)}
	}
	if now.settings == found && c.cell.frequency == 0 {
		return nil // it never got as far as a cell
	}
	// Some drivers take it only while up. The last try below reports a failure.
	_ = change("power save", k.setPowerSave, &now.powerSave, found.powerSave)
	errs := []error{change("link state", k.setUp, &now.up, false)}
	c.setPowerSaveEarly(&now.settings, found.powerSave)
	return append(errs,
		change("mode", k.setType, &now.kind, found.kind),
		change("MAC address", k.setAddress, &now.address, found.address),
		change("MTU", k.setMTU, &now.mtu, found.mtu),
		change("IPv6 address mode", k.setLinkLocal, &now.linkLocal, found.linkLocal),
		change("IPv6 state", k.setIPv6, &now.ipv6, found.ipv6),
		change("link state", k.setUp, &now.up, found.up),
		change("power save", k.setPowerSave, &now.powerSave, found.powerSave),
		change("rfkill block", k.setBlocked, &now.blocked, found.blocked || now.blocked),
	)
}
