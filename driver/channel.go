package driver

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
)

type channel struct {
	frequency int // MHz
	allowed   bool
	ht        bool
	rates     []rate
}

// channels lists the card's channels in the 2.4 and 5 GHz bands. A channel is allowed only
// if the card may be the first to transmit on it.
func (caps capabilities) channels() (all []channel) {
	// Bands are indexed as in nl80211: 2.4 GHz, 5 GHz, and then others. The others are left
	// out, and so is 4.9 GHz, because they reuse the same channel numbers.
	for _, band := range caps.bands[:min(2, len(caps.bands))] {
		var rates []rate
		for _, r := range band.BitrateAttributes {
			rates = append(rates, rate(math.Round(float64(r.Bitrate)*10))) // the library gives Mbit/s
		}
		for _, f := range band.FrequencyAttributes {
			if f.Frequency/1000 != 4 {
				allowed := !f.Disabled && !f.NoIR && !f.RadarDetection
				all = append(all, channel{f.Frequency, allowed, caps.htIBSS && band.HTCapabilities != nil, rates})
			}
		}
	}
	return all
}

// findChannel returns the configured channel, if it is allowed. It reads the capabilities
// again, because setting the country changes them.
func (c *Card) findChannel() (channel, error) {
	caps, err := c.kernel.capabilities()
	if err != nil {
		return channel{}, explain("read the card's capabilities", err)
	}
	var allowed []string
	for _, ch := range caps.channels() {
		if !ch.allowed {
			continue
		}
		if channelNumber(ch.frequency) == c.cfg.Channel {
			return ch, nil
		}
		allowed = append(allowed, strconv.Itoa(channelNumber(ch.frequency)))
	}
	advice := []string{"choose one of " + strings.Join(allowed, ", ")}
	if len(allowed) == 0 {
		advice[0] = "no channel is allowed, so check the country or try another WiFi card"
	}
	if c.state.Country == "00" {
		advice = append(advice, "setting the country may allow more")
	}
	return channel{}, &Fault{
		Kind: Unusable, Remedy: strings.Join(append(advice, c.state.Warnings...), "; "),
		Err: fmt.Errorf("channel %d is not allowed for ad-hoc use on this card in country %s", c.cfg.Channel, c.state.Country),
	}
}

func channelNumber(mhz int) int {
	switch {
	case mhz == 2484:
		return 14
	case mhz < 2484:
		return (mhz - 2407) / 5
	}
	return (mhz - 5000) / 5
}

// setBroadcastRate sets the highest rate that does not exceed the configured one. It makes
// a separate request, because a driver that lacks the setting refuses such a request, but
// silently ignores a rate that is given with the join.
func (c *Card) setBroadcastRate() {
	mbits, width := c.cfg.BroadcastRate, c.cell.width
	var slowest, best rate
	for _, r := range c.channel.rates {
		if r.mbits(width) <= mbits {
			best = max(best, r)
		}
	}
	if len(c.channel.rates) > 0 {
		slowest = slices.Min(c.channel.rates)
	}
	// mac80211 accepts the setting for ath9k_htc too, but it never reaches that
	// card's firmware.
	if best <= slowest || c.caps.driver == "ath9k_htc" {
		best = slowest
	} else if err := c.kernel.setBroadcastRate(best); err != nil {
		best = slowest
	}
	c.state.BroadcastRate = best.mbits(width)
	if mbits != 0 && best.mbits(width) != mbits {
		c.addWarning("the card cannot be set to broadcast at %g Mbit/s and uses %g", mbits, best.mbits(width))
	}
}
