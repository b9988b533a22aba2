package config

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
)

// TheRadio stands for radio.interface in a mode's list of interfaces.
const TheRadio = "radio"

const maxInterfaces = 8

// IP is the [ip] section.
type IP struct {
	Address netip.Prefix // the zero value to pick one
}

// A Mode is the keys that every optional mode has.
type Mode struct {
	Enabled    bool
	Interfaces []string // never empty; the radio is always TheRadio
	Port       uint16
}

func defaultMode(port uint16) Mode { return Mode{Interfaces: []string{TheRadio}, Port: port} }

// modes returns each mode by its section.
func (c *Config) modes() map[string]*Mode {
	return map[string]*Mode{"tcp": &c.TCP.Mode, "cal": &c.CAL.Mode, "erra": &c.ERRA.Mode, "ndn": &c.NDN.Mode, "webshare": &c.Webshare.Mode}
}

// Enabled reports whether the mode of that section is on.
func (c *Config) Enabled(section string) bool { return c.modes()[section].Enabled }

// NeedsAddress reports whether an enabled mode works on the radio.
func (c *Config) NeedsAddress() bool {
	for _, m := range c.modes() {
		if m.Enabled && slices.Contains(m.Interfaces, TheRadio) {
			return true
		}
	}
	return false
}

// IsModeKey reports whether a key belongs to [ip] or to an optional mode.
func IsModeKey(key string) bool {
	section, _, _ := strings.Cut(key, ".")
	return section == "ip" || new(Config).modes()[section] != nil
}

func ipSettings() []setting {
	return []setting{autoSetting("ip.address", func(c *Config) string {
		if !c.IP.Address.IsValid() {
			return ""
		}
		return c.IP.Address.String()
	}, setAddress)}
}

func setAddress(p *parser, v value) error {
	text, _ := v.word()
	if !strings.Contains(text, "/") {
		text += "/24"
	}
	prefix, err := netip.ParsePrefix(text)
	if err != nil || !isHost(prefix.Addr()) || prefix.Bits() < 8 || prefix.Bits() > 30 {
		return errors.New(`must be "auto", or an IPv4 address with a prefix length from 8 to 30, such as "192.168.49.7/24"`)
	}
	if prefix.Addr() == prefix.Masked().Addr() || !prefix.Contains(prefix.Addr().Next()) {
		return errors.New("is the first or last address of its subnet, which no device may have")
	}
	p.cfg.IP.Address = prefix
	return nil
}

func isHost(a netip.Addr) bool { return a.Is4() && (a.IsGlobalUnicast() || a.IsLinkLocalUnicast()) }

func modeSettings(section string) []setting {
	of := func(c *Config) *Mode { return c.modes()[section] }
	return []setting{
		flagSetting(section+".enabled", func(c *Config) *bool { return &of(c).Enabled }),
		{key: section + ".interfaces", show: func(c *Config) any { return of(c).Interfaces }, apply: func(p *parser, v value) (err error) {
			names, err := list(p, v, parseInterface)
			of(p.cfg).Interfaces = names
			if err == nil && (len(names) == 0 || len(names) > maxInterfaces) {
				return fmt.Errorf(`must name 1 to %d interfaces, such as [%q, "eth0"]`, maxInterfaces, TheRadio)
			}
			return err
		}},
		{key: section + ".port", show: func(c *Config) any { return of(c).Port }, apply: func(p *parser, v value) error {
			n, _ := v.data.(int64)
			if n < 1 || n > math.MaxUint16 {
				return v.notAllowed("a port number from 1 to 65535")
			}
			of(p.cfg).Port = uint16(n)
			return nil
		}},
	}
}

// checkModes applies the rules that join several keys.
func (p *parser) checkModes() {
	for _, m := range p.cfg.modes() {
		var names []string
		for _, name := range m.Interfaces {
			if name == p.cfg.Radio.Interface {
				name = TheRadio
			}
			if !slices.Contains(names, name) {
				names = append(names, name)
			}
		}
		m.Interfaces = names
	}
	p.checkFolders()
	p.checkCAL()
	p.checkERRA()
	p.checkNDN()
}

func (c *Config) inStore(name string) string { return filepath.Join(c.Store.Dir, name) }

// checkFolders keeps the modes out of files/, where all that a program finds must have
// been signed, and where CAL would upload and delete.
func (p *parser) checkFolders() {
	c := p.cfg
	for key, dir := range map[string]string{"cal.dir": c.CALDir(), "erra.inbox": c.ERRAInbox(), "webshare.dir": c.WebshareDir()} {
		if section, _, _ := strings.Cut(key, "."); c.Enabled(section) && holds(c.inStore("files"), dir) {
			p.refuseKey(p.firstGiven(key, section+".enabled"), fmt.Errorf("%s lies among the store's files; give it a folder of its own", key))
		}
	}
}

// holds reports whether path is folder or lies below it, going by their names.
func holds(folder, path string) bool {
	below, err := filepath.Rel(folder, path)
	return err == nil && filepath.IsLocal(below)
}

func (p *parser) refuseKey(key string, why error) { p.refuse(key, p.doc.places[key], why) }

// firstGiven returns the key on whose line a mistake is to be shown.
func (p *parser) firstGiven(key, otherwise string) string {
	if _, given := p.doc.places[key]; given {
		return key
	}
	return otherwise
}
