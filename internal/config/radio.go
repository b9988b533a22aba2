package config

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"regexp"
	"slices"
	"strings"

	"broadside/rawlink"
)

const (
	channelKey       = "radio.channel"
	widthKey         = "radio.width"
	broadcastRateKey = "radio.broadcast_rate"
	narrowWidth      = 10     // MHz
	normalWidth      = 20     // MHz
	maxSSID          = 32     // bytes, by IEEE 802.11
	lastChannel2GHz  = 14     // higher numbers are in the 5 GHz band
	maxAssumedRate   = 10000  // Mbit/s
	minEtherType     = 0x0600 // smaller numbers are frame lengths
)

var (
	// interfaceName is the kernel's rule for the name of an interface, without the names that
	// cannot be typed.
	interfaceName = regexp.MustCompile(`^[^\x00-\x20\x7f/:]+$`)
	countryCode   = regexp.MustCompile(`^[A-Za-z]{2}$`)

	// Broadcast can use only the rates from before 802.11n, in Mbit/s.
	rates2GHz = []float64{1, 2, 5.5, 6, 9, 11, 12, 18, 24, 36, 48, 54}
	rates5GHz = []float64{6, 9, 12, 18, 24, 36, 48, 54}
	// A 10 MHz channel has half the rates of a 20 MHz one.
	ratesNarrow = []float64{3, 4.5, 6, 9, 12, 18, 24, 27}

	// The kernel or the WiFi stack would act on frames of these types.
	reservedEtherTypes = map[int64]string{
		0x0800: "IPv4", 0x0806: "ARP", 0x8100: "VLAN tags", 0x86DD: "IPv6", 0x888E: "EAPOL", 0x88A8: "VLAN tags",
	}
)

// The values of [Radio.Mode].
const (
	ModeIBSS = "ibss" // put the card in ad-hoc mode
	ModeOCB  = "ocb"  // put the card in 802.11p's mode
	ModeNone = "none" // leave the interface as it is
)

// The values of [Radio.MAC] other than an address.
const (
	MACRandom = "random" // a new one at each start
	MACKeep   = "keep"   // the one that the card has
)

// Radio is the [radio] section.
type Radio struct {
	Interface     string
	Mode          string // ModeIBSS, ModeOCB or ModeNone
	Channel       int
	Width         int     // in MHz; 0 means the usual width for the channel
	Country       string  // two capital letters, or empty to leave it as it is
	BroadcastRate float64 // Mbit/s
	SSID          string
	BSSID         net.HardwareAddr // six bytes, unicast
	MAC           string           // MACRandom, MACKeep or a unicast address
	EtherType     uint16
}

// WidthMHz returns the width of the channel.
func (r Radio) WidthMHz() int {
	if is80211pChannel(int64(r.Channel)) {
		return cmp.Or(r.Width, narrowWidth)
	}
	return cmp.Or(r.Width, normalWidth)
}

// is80211pChannel reports whether a channel is one of 802.11p's, at 5.9 GHz.
func is80211pChannel(channel int64) bool { return channel >= 172 && channel <= 184 && channel%2 == 0 }

func defaultRadio() Radio {
	return Radio{
		Interface:     "wlan0",
		Mode:          ModeIBSS,
		Channel:       1,
		BroadcastRate: 12,
		SSID:          "broadside",
		BSSID:         net.HardwareAddr{0x02, 'B', 'S', 'I', 'D', 'E'},
		MAC:           MACRandom,
		EtherType:     rawlink.DefaultEtherType,
	}
}

func radioSettings() []setting {
	return []setting{
		{key: "radio.interface", apply: setInterface, show: func(c *Config) any { return c.Radio.Interface }},
		{key: "radio.mode", apply: setMode, show: func(c *Config) any { return c.Radio.Mode }},
		{key: channelKey, apply: setChannel, show: func(c *Config) any { return c.Radio.Channel }},
		{key: widthKey, apply: setWidth, show: showWidth},
		{key: "radio.country", apply: setCountry, show: func(c *Config) any { return c.Radio.Country }},
		{key: broadcastRateKey, apply: setBroadcastRate, show: func(c *Config) any { return c.Radio.BroadcastRate }},
		{key: "radio.ssid", apply: setSSID, show: func(c *Config) any { return c.Radio.SSID }},
		{key: "radio.bssid", apply: setBSSID, show: func(c *Config) any { return c.Radio.BSSID.String() }},
		{key: "radio.mac", apply: setMAC, show: func(c *Config) any { return c.Radio.MAC }},
		{key: "radio.ethertype", apply: setEtherType, show: func(c *Config) any { return literal(fmt.Sprintf("0x%04X", c.Radio.EtherType)) }},
	}
}

func setInterface(p *parser, v value) error {
	name, err := v.trimmedText()
	if err != nil {
		return err
	}
	p.cfg.Radio.Interface, err = parseInterface(name)
	return err
}

func parseInterface(name string) (string, error) {
	if !interfaceName.MatchString(name) || len(name) > 15 || name == "." || name == ".." {
		return "", errors.New(`must be an interface's name such as "wlan0": 1 to 15 bytes with no space, slash or colon`)
	}
	return name, nil
}

func setMode(p *parser, v value) error {
	mode, _ := v.data.(string)
	mode = strings.ToLower(strings.TrimSpace(mode))
	if mode != ModeIBSS && mode != ModeOCB && mode != ModeNone {
		return fmt.Errorf("must be %q (ad-hoc WiFi), %q (802.11p) or %q (leave the interface as it is)", ModeIBSS, ModeOCB, ModeNone)
	}
	p.cfg.Radio.Mode = mode
	return nil
}

func setChannel(p *parser, v value) error {
	n, _ := v.data.(int64)
	inBand := func(first, last, step int64) bool { return n >= first && n <= last && (n-first)%step == 0 }
	if !inBand(1, lastChannel2GHz, 1) && !inBand(36, 64, 4) && !inBand(100, 144, 4) && !inBand(149, 177, 4) && !is80211pChannel(n) {
		return v.mustBe("a channel number: 1 to 14 (2.4 GHz), or 36 to 64, 100 to 144 or 149 to 177 in steps of 4 (5 GHz), " +
			`or with mode "ocb" 172 to 184 in steps of 2 (5.9 GHz)`)
	}
	p.cfg.Radio.Channel = int(n)
	return nil
}

func setWidth(p *parser, v value) error {
	if word, _ := v.trimmedText(); strings.EqualFold(word, auto) {
		return nil
	}
	n, _ := v.data.(int64)
	if n != narrowWidth && n != normalWidth {
		return v.mustBe(`"auto", or a number of MHz: 20, or with mode "ocb" 10`)
	}
	p.cfg.Radio.Width = int(n)
	return nil
}

func showWidth(c *Config) any {
	if c.Radio.Width == 0 {
		return auto
	}
	return c.Radio.Width
}

func setCountry(p *parser, v value) error {
	code, err := v.trimmedText()
	if err != nil || (code != "" && !countryCode.MatchString(code)) {
		return errors.New(`must be a two-letter ISO 3166 code such as "GB", or "" to leave the country as it is`)
	}
	code = strings.ToUpper(code)
	if code == "UK" {
		return errors.New(`the United Kingdom's ISO 3166 code is "GB"`)
	}
	p.cfg.Radio.Country = code
	return nil
}

func setBroadcastRate(p *parser, v value) error {
	rate, _ := v.data.(float64)
	if whole, ok := v.data.(int64); ok {
		rate = float64(whole)
	}
	if rate >= 1 && rate <= maxAssumedRate {
		p.cfg.Radio.BroadcastRate = rate
		return nil
	}
	return v.mustBe(fmt.Sprintf("a number of Mbit/s: one of %s, or with mode %q any from 1 to %d", joinRates(rates2GHz), ModeNone, maxAssumedRate))
}

// checkRadio checks the rules that involve several keys of [radio].
func (p *parser) checkRadio() {
	radio := p.cfg.Radio
	rates := rates2GHz
	if radio.WidthMHz() == narrowWidth {
		rates = ratesNarrow
	} else if radio.Channel > lastChannel2GHz {
		rates = rates5GHz
	}
	switch {
	case radio.Mode == ModeNone:
	case radio.Mode == ModeIBSS && is80211pChannel(int64(radio.Channel)):
		p.addKeyMistake(channelKey, fmt.Errorf("is an 802.11p channel, which needs mode = %q", ModeOCB))
	case radio.Mode == ModeIBSS && radio.Width == narrowWidth:
		p.addKeyMistake(widthKey, fmt.Errorf("needs mode = %q", ModeOCB))
	case !slices.Contains(rates, radio.BroadcastRate):
		p.addKeyMistake(broadcastRateKey, fmt.Errorf("on channel %d, %d MHz wide, it must be one of %s (Mbit/s)", radio.Channel, radio.WidthMHz(), joinRates(rates)))
	}
}

func joinRates(rates []float64) string {
	return strings.ReplaceAll(strings.Trim(fmt.Sprint(rates), "[]"), " ", ", ")
}

func setSSID(p *parser, v value) error {
	ssid, err := v.text()
	if err != nil {
		return err
	}
	if ssid == "" || len(ssid) > maxSSID {
		return fmt.Errorf("has %d bytes and must have 1 to %d", len(ssid), maxSSID)
	}
	p.cfg.Radio.SSID = ssid
	return nil
}

func setBSSID(p *parser, v value) error {
	s, err := v.trimmedText()
	if err != nil {
		return err
	}
	p.cfg.Radio.BSSID = parseUnicast(s)
	if p.cfg.Radio.BSSID == nil {
		return fmt.Errorf("must be %s such as %q", unicastRule, defaults().Radio.BSSID)
	}
	return nil
}

func setMAC(p *parser, v value) error {
	s, _ := v.trimmedText()
	s = strings.ToLower(s)
	if parseUnicast(s) != nil {
		s = parseUnicast(s).String()
	} else if s != MACRandom && s != MACKeep {
		return fmt.Errorf(`must be %q (a new one at each start), %q (the card's own) or %s such as "02:00:00:00:00:01"`, MACRandom, MACKeep, unicastRule)
	}
	p.cfg.Radio.MAC = s
	return nil
}

const unicastRule = "a unicast MAC address (the first byte even, not all zero)"

// parseUnicast parses a six-byte unicast MAC address that is not all zero. It returns nil for
// anything else.
func parseUnicast(s string) net.HardwareAddr {
	mac, err := net.ParseMAC(s)
	if err != nil || len(mac) != 6 || mac[0]&1 != 0 || [6]byte(mac) == [6]byte{} {
		return nil
	}
	return mac
}

func setEtherType(p *parser, v value) error {
	n, _ := v.data.(int64)
	if n < minEtherType || n > 0xFFFF {
		return v.mustBe("a number from 0x0600 to 0xFFFF")
	}
	if owner, taken := reservedEtherTypes[n]; taken {
		return fmt.Errorf("is the EtherType of %s; use a free one such as 0x88B5 or 0x88B6", owner)
	}
	p.cfg.Radio.EtherType = uint16(n)
	return nil
}
