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

func (e *exam) checkRadio() {
	switch {
	case e.cfg == nil:
		e.checkEveryCard()
	case e.cfg.Radio.Mode == config.ModeNone:
		e.checkPlain(e.cfg.Radio.Interface)
	default:
		if s, ok := e.checkCard(radio.CardConfig(e.cfg.Radio)); ok {
			e.checkChannel(s)
			e.checkOthers(e.cfg.Radio.Interface, s.Network)
		}
	}
}

func (e *exam) checkEveryCard() {
	cards := e.glob("sys/class/net/*/phy80211")
	for _, card := range cards {
		e.checkCard(driver.Config{Interface: path.Base(path.Dir(card))})
	}
	if len(cards) == 0 {
		e.add(Warn, "card", "Plug in "+radio.GoodCard+".", "this machine has no WiFi card")
	}
}

// fault leaves out what the daemon has said already.
func (e *exam) fault(topic, iface string, err error) {
	w := radio.FaultWarning(iface, err)
	for _, f := range e.findings {
		if f.Text == w.Message {
			return
		}
	}
	e.add(Fail, topic, w.Hint, "%s", w.Message)
}

func (e *exam) checkPlain(name string) {
	switch ifi, err := radio.FindInterface(name); {
	case err != nil:
		e.fault("card", name, err)
	case len(ifi.HardwareAddr) != len(rawlink.Addr{}):
		e.add(Fail, "card", "Set `interface` to a WiFi or Ethernet one.", "%s has no Ethernet address", name)
	case ifi.MTU < rawlink.MinFrame:
		e.add(Fail, "card", fmt.Sprintf("Raise it with `ip link set %s mtu %d`.", name, rawlink.MinFrame), "%s has an MTU of only %d", name, ifi.MTU)
	default:
		e.ok("card", "%s is up with MTU %d, and is used as it is", name, ifi.MTU)
	}
}

func (e *exam) checkCard(cfg driver.Config) (_ driver.Inspection, found bool) {
	s, err := driver.Inspect(cfg)
	if err != nil {
		e.fault("card", cfg.Interface, err)
		return s, false
	}
	e.judgeCard(cfg, s)
	return s, true
}

func (e *exam) judgeCard(cfg driver.Config, s driver.Inspection) {
	name := cfg.Interface
	for _, err := range s.Faults {
		e.fault("card", name, err)
	}
	if len(s.Faults) == 0 {
		e.ok("card", "%s (%s) has %s mode", name, s.Driver, map[bool]string{false: "ad-hoc", true: "OCB"}[cfg.OCB])
	}
	if r := radio.ReputationOf(s.Driver); r.Limits != "" {
		verdict := Warn
		if r.Useless && (e.daemon == nil || e.daemon.Counters.Contacts == 0) {
			verdict = Fail
		}
		e.add(verdict, "driver", "For cars, use "+radio.GoodCard+".", "%s %s", s.Driver, r.Limits)
	}
	switch {
	case !s.SoftBlocked:
	case e.ownRights() && writable("/dev/rfkill") != nil:
		e.add(Fail, "rfkill", "Run `sudo rfkill unblock wifi`.", "%s is blocked, and this user cannot lift the block", name)
	default:
		e.add(Warn, "rfkill", "The daemon lifts the block. If it cannot, run `sudo rfkill unblock wifi`.", "%s is blocked", name)
	}
}

// checkChannel takes the kernel's word for the country that is in force, and the
// database's for one that the daemon has yet to set. It cannot set one in place of 98,
// which is the kernel's code for what two countries both allow.
func (e *exam) checkChannel(s driver.Inspection) {
	want, country := e.cfg.Radio, s.Country
	if want.Country != "" {
		country = want.Country
	}
	rules, err := countryRules([]byte(e.read("lib/firmware/regulatory.db")), country)
	switch {
	case country == s.Country:
	case s.Country == "98":
		country = s.Country
	case err != nil:
		e.add(Warn, "channel", "Check `country`, and install the package wireless-regdb.",
			"country %s cannot be set, so the rules of %s apply: %v", country, s.Country, err)
		country = s.Country
	}
	var allowed []string
	var usable, indoors bool
	for _, ch := range s.Channels {
		flags, covered := rules.flags(ch.FrequencyMHz, want.WidthMHz())
		if country != s.Country {
			ch.Allowed = covered && flags&(needsRadar|noFirstWord) == 0
		}
		if ch.Allowed {
			allowed = append(allowed, fmt.Sprint(ch.Number))
		}
		if ch.Number == want.Channel {
			usable, indoors = ch.Allowed, flags&indoorsOnly != 0
		}
	}
	e.judgeChannel(country, allowed, usable, indoors)
}

func (e *exam) judgeChannel(country string, allowed []string, usable, indoors bool) {
	channel := e.cfg.Radio.Channel
	switch {
	case !usable:
		hint := "Set `channel` to one of " + strings.Join(allowed, ", ") + ", the same on every device."
		if len(allowed) == 0 {
			hint = "No channel is. Check `country`, or try another card."
		}
		e.add(Fail, "channel", hint, "channel %d is not allowed on this card in country %s", channel, country)
	case indoors:
		e.add(Warn, "channel", "Choose another for cars.", "channel %d is for indoor use only in country %s", channel, country)
	case country == "00":
		e.add(Warn, "channel", "Set `country` under [radio].", "channel %d is allowed, but under the cautious worldwide rules", channel)
	default:
		e.ok("channel", "channel %d is allowed in country %s", channel, country)
	}
}
