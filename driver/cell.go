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

// joinTimeout is long enough for cards that scan before they start a cell.
const joinTimeout = 15 * time.Second

// joinCell joins c.cell. The card must be up, and in no cell.
func (c *Card) joinCell(ctx context.Context) error {
	bssid, err := c.tryJoin(ctx)
	if errors.Is(err, syscall.EINVAL) && c.cell.ht {
		c.cell.ht = false
		bssid, err = c.tryJoin(ctx)
	}
	if errors.Is(err, errUnconfirmed) {
		// cfg80211 confirms a join only if the driver has described the cell to it. brcmfmac
		// sometimes does not, but still turns the carrier on.
		if current, _ := c.kernel.status(); current.carrier {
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
		err = c.kernel.leave(c.cell)
		if err == nil {
			bssid, err = c.kernel.join(ctx, c.cell)
		}
	}
	return bssid, err
}

func (c *Card) readBack(bssid net.HardwareAddr) error {
	current, err := c.status()
	if err != nil {
		return err
	}
	c.joined = current
	s, want := &c.state, c.cell
	s.Address = current.address[:]
	s.MTU = current.mtu
	s.PowerSave = current.powerSave
	s.SSID, s.BSSID = want.ssid, bssid
	s.OtherCell = !want.ocb && !bytes.Equal(bssid, c.cfg.BSSID)
	s.FrequencyMHz = cmp.Or(current.frequency, want.frequency)
	s.WidthMHz = want.width
	s.HT = want.ht
	s.Channel = channelNumber(s.FrequencyMHz)
	if s.FrequencyMHz != want.frequency {
		c.addWarning("the card is on channel %d, not %d, and misses devices there", s.Channel, channelNumber(want.frequency))
	}
	if s.PowerSave {
		c.addWarning("the card would not turn power save off, so it may miss frames")
	}
	return nil
}
