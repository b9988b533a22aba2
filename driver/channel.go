package driver

import (
	"context"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/mdlayher/wifi"
)

// The kernel applies a country in the background, and says nothing if it fails.
const (
	countryTimeout = 3 * time.Second
	countryPoll    = 20 * time.Millisecond
)

// setCountry only warns if the kernel keeps its rules, because the channel is
// checked against whichever are in force.
func (c *Card) setCountry(ctx context.Context, code string) error {
	deadline := time.Now().Add(countryTimeout)
	for asked := false; ; asked = true {
		var err error
		if c.state.Country, err = c.kernel.country(); err != nil {
			return explain("read the country", err)
		}
		switch {
		case code == "" || c.state.Country == code:
			return nil
		case !asked:
			if err := c.kernel.requestCountry(code); err != nil {
				return explain("set the country", err)
			}
		case time.Now().After(deadline):
			c.warn("the kernel did not take country %s and applies the rules of %s: "+
				"check the code, and that wireless-regdb is installed", code, c.state.Country)
			return nil
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(countryPoll):
		}
	}
}

type channel struct {
	frequency int // MHz
	rates     []wifi.BitrateAttrs
}

// findChannel accepts only a channel on which the card may be first to transmit.
func (c *Card) findChannel(phy *wifi.PHY, number int) (channel, error) {
	// Bands are indexed as in nl80211: 2.4 GHz, 5 GHz, then others that reuse
	// their channel numbers.
	bands := phy.BandAttributes[:min(2, len(phy.BandAttributes))]
	var allowed []string
	for _, band := range bands {
		for _, f := range band.FrequencyAttributes {
			if f.Disabled || f.NoIR || f.RadarDetection {
				continue
			}
			if channelNumber(f.Frequency) == number {
				return channel{frequency: f.Frequency, rates: band.BitrateAttributes}, nil
			}
			allowed = append(allowed, strconv.Itoa(channelNumber(f.Frequency)))
		}
	}
	advice := []string{"choose one of " + strings.Join(allowed, ", ")}
	if len(allowed) == 0 {
		advice[0] = "no channel is, so check the country or try another card"
	}
	if c.state.Country == "00" {
		advice = append(advice, "setting the country may allow more")
	}
	return channel{}, fmt.Errorf("channel %d is not allowed for ad-hoc use on this card in country %s: %s",
		number, c.state.Country, strings.Join(append(advice, c.state.Warnings...), "; "))
}

func channelNumber(mhz int) int {
	switch {
	case mhz == 2484:
		return 14
	case mhz < 2484:
		return (mhz - 2407) / 5
	case mhz < 5000:
		return (mhz - 4000) / 5
	}
	return (mhz - 5000) / 5
}

// setBroadcastRate is a request of its own, because a driver that lacks the
// setting refuses this one but silently ignores a rate given with the join.
func (c *Card) setBroadcastRate(offered []wifi.BitrateAttrs, mbits float64) {
	var slowest, best rate
	rates := make([]rate, len(offered))
	for i, o := range offered {
		// The library gives Mbit/s.
		rates[i] = rate(math.Round(float64(o.Bitrate) * 10))
		if rates[i].mbits() <= mbits {
			best = max(best, rates[i])
		}
	}
	if len(rates) > 0 {
		slowest = slices.Min(rates)
	}
	if best <= slowest || c.kernel.setBroadcastRate(best) != nil {
		best = slowest
	}
	c.state.BroadcastRate = best.mbits()
	if mbits != 0 && best.mbits() != mbits {
		c.warn("the card cannot be set to broadcast at %g Mbit/s and uses %g", mbits, best.mbits())
	}
}
