package driver

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"net"
	"syscall"
	"time"
)

// joinTimeout leaves room for cards that scan before they start a cell.
const joinTimeout = 15 * time.Second

// enter takes a card that is up and in no cell into c.cell.
func (c *Card) enter(ctx context.Context) error {
	bssid, err := c.tryJoin(ctx)
	if errors.Is(err, syscall.EINVAL) && c.cell.ht {
		c.cell.ht = false
		bssid, err = c.tryJoin(ctx)
	}
	if errors.Is(err, errUnconfirmed) {
		// cfg80211 sends no confirmation of a cell that the driver did not describe
		// to it, and brcmfmac turns the carrier on regardless.
		if now, _ := c.kernel.status(); now.carrier {
			err = nil
		}
	}
	if errors.Is(err, syscall.EINVAL) && c.cell.width != fullWidth {
		return fault(Unusable, "use an 802.11p card, or a width of 20", "the card refuses a channel %d MHz wide", c.cell.width)
	} else if err != nil {
		return explain("join the cell", err)
	}
	c.setBroadcastRate()
	return c.readBack(bssid)
}

func (c *Card) tryJoin(ctx context.Context) (net.HardwareAddr, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, joinTimeout, errUnconfirmed)
	defer cancel()
	bssid, err := c.kernel.join(ctx, c.cell)
	if errors.Is(err, syscall.EALREADY) {
		// The kernel rejoins a cell set by iwconfig whenever the link comes up.
		if err = c.kernel.leave(c.cell); err == nil {
			bssid, err = c.kernel.join(ctx, c.cell)
		}
	}
	return bssid, err
}

func (c *Card) readBack(bssid net.HardwareAddr) error {
	now, err := c.status()
	if err != nil {
		return err
	}
	c.joined = now
	s, want := &c.state, c.cell
	s.Address, s.MTU, s.PowerSave = now.address[:], now.mtu, now.powerSave
	s.SSID, s.BSSID, s.OtherCell = want.ssid, bssid, !want.ocb && !bytes.Equal(bssid, c.cfg.BSSID)
	s.FrequencyMHz, s.WidthMHz, s.HT = cmp.Or(now.frequency, want.frequency), want.width, want.ht
	s.Channel = channelNumber(s.FrequencyMHz)
	if s.FrequencyMHz != want.frequency {
		c.warn("the card is on channel %d, not %d, and misses devices there", s.Channel, channelNumber(want.frequency))
	}
	if s.PowerSave {
		c.warn("the card would not turn power save off, so it may miss frames")
	}
	return nil
}
