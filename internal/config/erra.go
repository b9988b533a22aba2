package config

import (
	"cmp"
	"errors"
	"net/netip"
)

// ERRA is the [erra] section.
type ERRA struct {
	Mode
	Bootstrap netip.Addr
	Inbox     string // an absolute path, or empty for the default that ERRAInbox returns
	Quota     uint64 // the most bytes that the inbox may hold
}

func defaultERRA() ERRA {
	return ERRA{Mode: defaultMode(7251), Bootstrap: netip.AddrFrom4([4]byte{192, 168, 49, 1}), Quota: 2e9}
}

// ERRAInbox returns the folder for received files.
func (c *Config) ERRAInbox() string { return cmp.Or(c.ERRA.Inbox, c.inStore("erra")) }

func erraSettings() []setting {
	return append(modeSettings("erra"),
		setting{key: "erra.bootstrap", apply: setBootstrap, show: func(c *Config) any { return c.ERRA.Bootstrap.String() }},
		autoSetting("erra.inbox", func(c *Config) string { return emptyIfDefault(c.ERRA.Inbox, c.inStore("erra")) }, func(p *parser, v value) (err error) {
			p.cfg.ERRA.Inbox, err = p.path(v)
			return err
		}),
		sizeSetting("erra.quota", func(c *Config) *uint64 { return &c.ERRA.Quota }),
	)
}

func setBootstrap(p *parser, v value) error {
	text, _ := v.trimmedText()
	address, err := netip.ParseAddr(text)
	p.cfg.ERRA.Bootstrap = address
	if err != nil || !isHost(address) {
		return errors.New(`must be one device's IPv4 address, such as "192.168.49.1", with no port or prefix length`)
	}
	return nil
}

func (p *parser) checkERRA() {
	if len(p.cfg.ERRA.Interfaces) > 1 {
		p.addKeyMistake("erra.interfaces", errors.New("must name one interface, as a node is known by its one address"))
	}
}
