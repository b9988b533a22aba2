package driver

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"slices"
	"syscall"
	"time"

	"github.com/mdlayher/wifi"
)

const (
	maxMTU = 2304 // the largest 802.11 MSDU
	// joinTimeout leaves room for cards that scan before they start a cell.
	joinTimeout = 15 * time.Second
)

// setUp refuses what it can before it disturbs the card, which may be carrying
// someone's login.
func (c *Card) setUp(ctx context.Context, cfg Config) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	found, err := c.kernel.status()
	if err != nil {
		return explain("read the card's settings", err)
	}
	if err := c.setCountry(ctx, cfg.Country); err != nil {
		return err
	}
	phy, err := c.kernel.capabilities()
	if err != nil {
		return explain("read the card's capabilities", err)
	}
	if !slices.Contains(phy.SupportedIftypes, wifi.InterfaceTypeAdHoc) {
		return errNoIBSS
	}
	ch, err := c.findChannel(phy, cfg.Channel)
	if err != nil {
		return err
	}
	if err := c.prepare(found); err != nil {
		return err
	}
	want := cell{frequency: ch.frequency, ssid: cfg.SSID, bssid: cfg.BSSID}
	if err := c.enter(ctx, want); err != nil {
		return err
	}
	c.setBroadcastRate(ch.rates, cfg.BroadcastRate)
	return c.readBack(want)
}

// prepare leaves the card up, in ad-hoc mode and in no cell. Close undoes the
// steps in reverse, so their order must be valid both ways.
func (c *Card) prepare(found status) error {
	k := c.kernel
	if err := change(c, "link state", k.setUp, found.up, false); err != nil {
		return err
	}
	// mac80211 takes a power save setting only from a station. Other drivers
	// get a second try once the link is up, and readBack reports if both fail.
	kind := found.kind
	if found.powerSave && change(c, "mode", k.setType, kind, wifi.InterfaceTypeStation) == nil {
		kind = wifi.InterfaceTypeStation
	}
	powerErr := change(c, "power save", k.setPowerSave, found.powerSave, false)
	if err := change(c, "mode", k.setType, kind, wifi.InterfaceTypeAdHoc); err != nil {
		return err
	}
	c.raiseMTU(found.mtu)
	if err := change(c, "link state", k.setUp, false, true); err != nil {
		return err
	}
	if powerErr != nil {
		_ = change(c, "power save", k.setPowerSave, true, false)
	}
	return nil
}

// raiseMTU bisects, because a driver's limit need not be the one it declares.
func (c *Card) raiseMTU(found int) {
	taken, refused := found, maxMTU+1
	for try := maxMTU; try != taken && try < refused; try = (taken + refused) / 2 {
		if change(c, "MTU", c.kernel.setMTU, taken, try) == nil {
			taken = try
		} else {
			refused = try
		}
	}
}

func (c *Card) enter(ctx context.Context, want cell) error {
	ctx, cancel := context.WithTimeoutCause(ctx, joinTimeout, errUnconfirmed)
	defer cancel()
	bssid, err := c.kernel.joinIBSS(ctx, want)
	if errors.Is(err, syscall.EALREADY) {
		// The kernel rejoins a cell set by iwconfig whenever the link comes up.
		if err = c.kernel.leaveIBSS(); err == nil {
			bssid, err = c.kernel.joinIBSS(ctx, want)
		}
	}
	c.state.SSID, c.state.BSSID = want.ssid, bssid
	return explain("join the cell", err)
}

func (c *Card) readBack(want cell) error {
	now, err := c.kernel.status()
	if err != nil {
		return explain("read the card's settings", err)
	}
	s := &c.state
	s.MTU, s.PowerSave = now.mtu, now.powerSave
	s.FrequencyMHz = cmp.Or(now.frequency, want.frequency)
	s.Channel = channelNumber(s.FrequencyMHz)
	if s.FrequencyMHz != want.frequency {
		c.warn("the card is on channel %d, not %d, and misses devices there", s.Channel, channelNumber(want.frequency))
	}
	if !bytes.Equal(s.BSSID, want.bssid) {
		c.warn("the card uses BSSID %s, not %s, so it may be slow to meet devices that started elsewhere", s.BSSID, want.bssid)
	}
	if s.PowerSave {
		c.warn("the card would not turn power save off, so it may miss frames")
	}
	return nil
}
