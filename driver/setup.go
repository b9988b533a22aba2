package driver

import (
	"context"
	"slices"

	"github.com/mdlayher/wifi"
)

const maxMTU = 2304 // the largest 802.11 MSDU

// setUp refuses what it can before it disturbs the card, which may be carrying
// someone's login.
func (c *Card) setUp(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	now, err := c.status()
	if err != nil {
		return err
	}
	c.state = State{Driver: c.can.driver}
	kind, err := c.mode()
	if err != nil {
		return err
	}
	if err := c.unblock(&now); err != nil {
		return err
	}
	if err := c.setCountry(ctx); err != nil {
		return err
	}
	if c.channel, err = c.findChannel(); err != nil {
		return err
	}
	if err := c.prepare(now.settings, kind); err != nil {
		return err
	}
	cfg := c.cfg
	c.cell = cell{ocb: cfg.OCB, frequency: c.channel.frequency, width: cfg.WidthMHz}
	if !cfg.OCB {
		c.cell.ssid, c.cell.bssid, c.cell.ht = cfg.SSID, cfg.BSSID, c.channel.ht
	}
	return c.enter(ctx)
}

func (c *Card) mode() (wifi.InterfaceType, error) {
	kind, lack := wifi.InterfaceTypeAdHoc, errNoIBSS
	if c.cfg.OCB {
		kind, lack = wifi.InterfaceTypeOCB, errNoOCB
	}
	if !slices.Contains(c.can.modes, kind) {
		return kind, lack
	}
	return kind, nil
}

func (c *Card) unblock(now *status) error {
	if now.hardBlocked {
		return errHardBlock
	}
	if !now.blocked {
		return nil
	}
	if err := c.kernel.setBlocked(false); err != nil {
		return fault(Blocked, remedySoft, "the radio is blocked by rfkill, and the block could not be lifted (%w)", err)
	}
	now.blocked, c.touched = false, true
	return nil
}

// change moves a setting to another value, and notes that in now if it works.
func change[T comparable](what string, set func(T) error, now *T, to T) error {
	if *now == to {
		return nil
	}
	err := set(to)
	if err == nil {
		*now = to
	}
	return explain("set the "+what, err)
}

// prepare leaves the card up, in its mode and in no cell.
func (c *Card) prepare(now settings, kind wifi.InterfaceType) error {
	k := c.kernel
	c.touched = true
	if err := change("link state", k.setUp, &now.up, false); err != nil {
		return err
	}
	c.setPowerSaveEarly(&now, false)
	if err := c.setMode(&now, kind); err != nil {
		return err
	}
	c.disguise(&now)
	c.raiseMTU(&now)
	if err := change("link state", k.setUp, &now.up, true); err != nil {
		return err
	}
	_ = change("power save", k.setPowerSave, &now.powerSave, false) // readBack reports it
	return nil
}

// setPowerSaveEarly is for mac80211, which takes the setting only from a station.
// Other drivers get a second try once the link is up.
func (c *Card) setPowerSaveEarly(now *settings, on bool) {
	if now.powerSave != on {
		_ = change("mode", c.kernel.setType, &now.kind, wifi.InterfaceTypeStation)
		_ = change("power save", c.kernel.setPowerSave, &now.powerSave, on)
	}
}

// setMode makes way if it must. brcmfmac has no ad-hoc mode while the P2P device
// that wpa_supplicant makes unasked exists, even unused.
func (c *Card) setMode(now *settings, kind wifi.InterfaceType) error {
	err := change("mode", c.kernel.setType, &now.kind, kind)
	if !is(err, Busy) {
		return err
	}
	others, _ := c.kernel.others() // if not, the mode is refused again
	for _, device := range others.p2p {
		_ = c.kernel.deleteP2P(device) // likewise
	}
	return change("mode", c.kernel.setType, &now.kind, kind)
}

// disguise hides what would tell one device from another. An IPv6 address may be
// made from a lasting secret, and would let any passer-by offer a route.
func (c *Card) disguise(now *settings) {
	k := c.kernel
	if a := c.cfg.Address; len(a) > 0 && change("MAC address", k.setAddress, &now.address, [6]byte(a)) != nil {
		c.warn("the card would not change its MAC address, so it can be recognised wherever it goes")
	}
	// The first needs /proc/sys, which a sandbox may deny.
	if change("IPv6 state", k.setIPv6, &now.ipv6, false) != nil &&
		change("IPv6 address mode", k.setLinkLocal, &now.linkLocal, noLinkLocal) != nil {
		c.warn("IPv6 could not be turned off on the card, so the kernel announces an address to all in range")
	}
}

// raiseMTU bisects, because a driver's limit need not be the one it declares.
func (c *Card) raiseMTU(now *settings) {
	refused := maxMTU + 1
	for try := maxMTU; try != now.mtu && try < refused; try = (now.mtu + refused) / 2 {
		if change("MTU", c.kernel.setMTU, &now.mtu, try) != nil {
			refused = try
		}
	}
}
