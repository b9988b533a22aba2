package doctor

import (
	"fmt"
	"path"
	"strings"

	"broadside/driver"
	"broadside/internal/config"
	"broadside/internal/radio"
	"broadside/rawlink"
)

func (c *checker) checkRadio() {
	switch {
	case c.cfg == nil:
		c.checkEveryCard()
	case c.cfg.Radio.Mode == config.ModeNone:
		c.checkUnmanaged(c.cfg.Radio.Interface)
	default:
		if s, ok := c.checkCard(radio.CardConfig(c.cfg.Radio)); ok {
			c.checkChannel(s)
			c.checkOtherUsers(c.cfg.Radio.Interface, s.Network)
		}
	}
}

func (c *checker) checkEveryCard() {
	cards := c.glob("sys/class/net/*/phy80211")
	for _, card := range cards {
		c.checkCard(driver.Config{Interface: path.Base(path.Dir(card))})
	}
	if len(cards) == 0 {
		c.add(Warn, "card", "Plug in "+radio.GoodCard+".", "this machine has no WiFi card")
	}
}

// addFault reports an error of the card, unless the daemon has already reported the same
// one.
func (c *checker) addFault(topic, iface string, err error) {
	w := radio.FaultWarning(iface, err)
	for _, f := range c.findings {
		if f.Text == w.Message {
			return
		}
	}
	c.add(Fail, topic, w.Hint, "%s", w.Message)
}

func (c *checker) checkUnmanaged(name string) {
	switch ifi, err := radio.FindInterface(name); {
	case err != nil:
		c.addFault("card", name, err)
	case len(ifi.HardwareAddr) != len(rawlink.Addr{}):
		c.add(Fail, "card", "Set `interface` to a WiFi or Ethernet one.", "%s has no Ethernet address", name)
	case ifi.MTU < rawlink.MinFrame:
		c.add(Fail, "card", fmt.Sprintf("Raise it with `ip link set %s mtu %d`.", name, rawlink.MinFrame), "%s has an MTU of only %d", name, ifi.MTU)
	default:
		c.ok("card", "%s is up with MTU %d, and is used as it is", name, ifi.MTU)
	}
}

func (c *checker) checkCard(cfg driver.Config) (_ driver.Inspection, found bool) {
	s, err := driver.Inspect(cfg)
	if err != nil {
		c.addFault("card", cfg.Interface, err)
		return s, false
	}
	c.reportCard(cfg, s)
	return s, true
}

func (c *checker) reportCard(cfg driver.Config, s driver.Inspection) {
	name := cfg.Interface
	for _, err := range s.Faults {
		c.addFault("card", name, err)
	}
	if len(s.Faults) == 0 {
		c.ok("card", "%s (%s) has %s mode", name, s.Driver, map[bool]string{false: "ad-hoc", true: "OCB"}[cfg.OCB])
	}
	if issues := radio.KnownIssuesOf(s.Driver); issues.Limits != "" {
		verdict := Warn
		if issues.Useless && (c.daemon == nil || c.daemon.Counters.Contacts == 0) {
			verdict = Fail
		}
		c.add(verdict, "driver", "For cars, use "+radio.GoodCard+".", "%s %s", s.Driver, issues.Limits)
	}
	switch {
	case !s.SoftBlocked:
	case c.daemonRunsAsThisUser() && writable("/dev/rfkill") != nil:
		c.add(Fail, "rfkill", "Run `sudo rfkill unblock wifi`.", "%s is blocked, and this user cannot lift the block", name)
	default:
		c.add(Warn, "rfkill", "The daemon lifts the block. If it cannot, run `sudo rfkill unblock wifi`.", "%s is blocked", name)
	}
}

// checkChannel checks that the configured channel is allowed. For the country that is in
// force, it uses the kernel's list of channels. For a country that the daemon has not set
// yet, it uses the regulatory database. The daemon cannot replace country 98, which is the
// kernel's code for the intersection of two countries' rules.
func (c *checker) checkChannel(s driver.Inspection) {
	want, country := c.cfg.Radio, s.Country
	if want.Country != "" {
		country = want.Country
	}
	rules, err := countryRules([]byte(c.read("lib/firmware/regulatory.db")), country)
	switch {
	case country == s.Country:
	case s.Country == "98":
		country = s.Country
	case err != nil:
		c.add(Warn, "channel", "Check `country`, and install the package wireless-regdb.",
			"country %s cannot be set, so the rules of %s apply: %v", country, s.Country, err)
		country = s.Country
	}
	var allowed []string
	var usable, indoors bool
	for _, ch := range s.Channels {
		flags, covered := rules.flags(ch.FrequencyMHz, want.WidthMHz())
		if country != s.Country {
			ch.Allowed = covered && flags&(needsRadar|noInitiate) == 0
		}
		if ch.Allowed {
			allowed = append(allowed, fmt.Sprint(ch.Number))
		}
		if ch.Number == want.Channel {
			usable, indoors = ch.Allowed, flags&indoorsOnly != 0
		}
	}
	c.reportChannel(country, allowed, usable, indoors)
}

func (c *checker) reportChannel(country string, allowed []string, usable, indoors bool) {
	channel := c.cfg.Radio.Channel
	switch {
	case !usable:
		hint := "Set `channel` to one of " + strings.Join(allowed, ", ") + ", the same on every device."
		if len(allowed) == 0 {
			hint = "No channel is allowed. Check `country`, or try another card."
		}
		c.add(Fail, "channel", hint, "channel %d is not allowed on this card in country %s", channel, country)
	case indoors:
		c.add(Warn, "channel", "Choose another for cars.", "channel %d is for indoor use only in country %s", channel, country)
	case country == "00":
		c.add(Warn, "channel", "Set `country` under [radio].", "channel %d is allowed, but under the cautious worldwide rules", channel)
	default:
		c.ok("channel", "channel %d is allowed in country %s", channel, country)
	}
}
