package driver

import (
	"context"
	"slices"

	"github.com/mdlayher/wifi"
)

const maxMTU = 2304 // the largest 802.11 MSDU

// setUp configures the card and joins the cell. It makes every check that it can before it
// takes the link down, because someone may be logged in over the card.
func (c *Card) setUp(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	current, err := c.status()
	if err != nil {
		return err
	}
	c.state = State{Driver: c.caps.driver}
	kind, err := c.mode()
	if err != nil {
		return err
	}
	if err := c.unblock(&current); err != nil {
		return err
	}
	if err := c.setCountry(ctx); err != nil {
		return err
	}
	if c.channel, err = c.findChannel(); err != nil {
		return err
	}
	if err := c.prepare(current.settings, kind); err != nil {
		return err
	}
	cfg := c.cfg
	c.cell = cell{ocb: cfg.OCB, frequency: c.channel.frequency, width: cfg.WidthMHz}
	if !cfg.OCB {
		c.cell.ssid, c.cell.bssid = cfg.SSID, cfg.BSSID
		c.cell.ht = c.channel.ht
	}
	return c.joinCell(ctx)
}

func (c *Card) mode() (wifi.InterfaceType, error) {
	kind, errUnsupported := wifi.InterfaceTypeAdHoc, errNoIBSS
	if c.cfg.OCB {
		kind, errUnsupported = wifi.InterfaceTypeOCB, errNoOCB
	}
	if !slices.Contains(c.caps.modes, kind) {
		return kind, errUnsupported
	}
	return kind, nil
}

func (c *Card) unblock(current *status) error {
	if current.hardBlocked {
		return errHardBlock
	}
	if !current.blocked {
		return nil
	}
	if err := c.kernel.setBlocked(false); err != nil {
		return fault(Blocked, remedySoftBlock, "the radio is blocked by rfkill, and the block could not be lifted (%w)", err)
	}
	current.blocked = false
	c.modified = true
	return nil
}

// change calls set if *current differs from to, and updates *current if that succeeds.
func change[T comparable](what string, set func(T) error, current *T, to T) error {
	if *current == to {
		return nil
	}
	err := set(to)
	if err == nil {
		*current = to
	}
	return explain("set the "+what, err)
}

// prepare configures the card so that it is up, in the right mode and in no cell.
func (c *Card) prepare(current settings, kind wifi.InterfaceType) error {
	k := c.kernel
	c.modified = true
	if err := change("link state", k.setUp, &current.up, false); err != nil {
		return err
	}
	c.setPowerSaveEarly(&current, false)
	if err := c.setMode(&current, kind); err != nil {
		return err
	}
	c.hideIdentity(&current)
	c.raiseMTU(&current)
	if err := change("link state", k.setUp, &current.up, true); err != nil {
		return err
	}
	_ = change("power save", k.setPowerSave, &current.powerSave, false) // readBack reports a failure.
	return nil
}

// setPowerSaveEarly sets power save in station mode, because mac80211 accepts the setting
// in no other mode. For other drivers, the caller tries again once the link is up.
func (c *Card) setPowerSaveEarly(current *settings, on bool) {
	if current.powerSave != on {
		_ = change("mode", c.kernel.setType, &current.kind, wifi.InterfaceTypeStation)
		_ = change("power save", c.kernel.setPowerSave, &current.powerSave, on)
	}
}

// setMode sets the interface type. If the card is busy, it deletes the card's P2P devices
// and tries again. wpa_supplicant creates such a device by default, and brcmfmac refuses
// ad-hoc mode while one exists, even if it is unused.
func (c *Card) setMode(current *settings, kind wifi.InterfaceType) error {
	err := change("mode", c.kernel.setType, &current.kind, kind)
	if !isKind(err, Busy) {
		return err
	}
	// Errors are ignored here, because they make the second attempt fail too.
	others, _ := c.kernel.otherInterfaces()
	for _, device := range others.p2p {
		_ = c.kernel.deleteP2P(device)
	}
	return change("mode", c.kernel.setType, &current.kind, kind)
}

// hideIdentity sets the MAC address and turns IPv6 off, so that the device cannot be
// recognised. An IPv6 address may be derived from a permanent secret. IPv6 would also let
// any device in range offer a route.
func (c *Card) hideIdentity(current *settings) {
	k := c.kernel
	if a := c.cfg.Address; len(a) > 0 {
		if err := change("MAC address", k.setAddress, &current.address, [6]byte(a)); err != nil {
			c.addWarning("the card would not change its MAC address, so it can be recognised wherever it goes")
		}
	}
	err := change("IPv6 state", k.setIPv6, &current.ipv6, false)
	if err != nil {
		// Turning IPv6 off needs /proc/sys, which a sandbox may deny.
		err = change("IPv6 address mode", k.setLinkLocal, &current.linkLocal, noLinkLocal)
	}
	if err != nil {
		c.addWarning("IPv6 could not be turned off on the card, so the kernel announces an address to all in range")
	}
}

// raiseMTU finds the largest MTU by binary search, because a driver's real limit may
// differ from the one that it declares.
func (c *Card) raiseMTU(current *settings) {
	refused := maxMTU + 1
	for try := maxMTU; try != current.mtu && try < refused; try = (current.mtu + refused) / 2 {
		if err := change("MTU", c.kernel.setMTU, &current.mtu, try); err != nil {
			refused = try
		}
	}
}
