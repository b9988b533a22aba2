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
	Address netip.Prefix // the zero value means "auto"
}

// Mode holds the keys that every optional mode has.
type Mode struct {
	Enabled    bool
	Interfaces []string // never empty; the radio is always listed as TheRadio, not by its name
	Port       uint16
}

func defaultMode(port uint16) Mode { return Mode{Interfaces: []string{TheRadio}, Port: port} }

// modes returns the modes by the names of their sections.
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
	text, _ := v.trimmedText()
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
		boolSetting(section+".enabled", func(c *Config) *bool { return &of(c).Enabled }),
		{key: section + ".interfaces", show: func(c *Config) any { return of(c).Interfaces }, apply: func(p *parser, v value) (err error) {
			names, err := parseList(p, v, parseInterface)
			of(p.cfg).Interfaces = names
			if err == nil && (len(names) == 0 || len(names) > maxInterfaces) {
				return fmt.Errorf(`must name 1 to %d interfaces, such as [%q, "eth0"]`, maxInterfaces, TheRadio)
			}
			return err
		}},
		{key: section + ".port", show: func(c *Config) any { return of(c).Port }, apply: func(p *parser, v value) error {
			n, _ := v.data.(int64)
			if n < 1 || n > math.MaxUint16 {
				return v.mustBe("a port number from 1 to 65535")
			}
			of(p.cfg).Port = uint16(n)
			return nil
		}},
	}
}

// checkModes normalizes the modes' lists of interfaces, and checks the rules that involve
// several keys.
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

// checkFolders refuses a mode's folder that is inside the store's files folder. Everything in
// that folder must have been signed, and CAL would upload and delete what it found there.
func (p *parser) checkFolders() {
	c := p.cfg
	for key, dir := range map[string]string{"cal.dir": c.CALDir(), "erra.inbox": c.ERRAInbox(), "webshare.dir": c.WebshareDir()} {
		if section, _, _ := strings.Cut(key, "."); c.Enabled(section) && containsPath(c.inStore("files"), dir) {
			p.addKeyMistake(p.keyToBlame(key, section+".enabled"), fmt.Errorf("%s lies among the store's files; give it a folder of its own", key))
		}
	}
}

// containsPath reports whether path is folder or is inside it. It compares only the names, and
// follows no links.
func containsPath(folder, path string) bool {
	below, err := filepath.Rel(folder, path)
	return err == nil && filepath.IsLocal(below)
}

func (p *parser) addKeyMistake(key string, why error) { p.addMistake(key, p.doc.locations[key], why) }

// keyToBlame returns key if the file has it, and otherwise the other key. A mistake is
// reported on the line of the key that it returns.
func (p *parser) keyToBlame(key, otherwise string) string {
	if _, given := p.doc.locations[key]; given {
		return key
	}
	return otherwise
}
