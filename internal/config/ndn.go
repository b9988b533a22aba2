package config

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"time"
)

// NDN is the [ndn] section.
type NDN struct {
	Mode
	Socket    string     // an absolute path, or empty for the default that NDNSocket returns
	Transport string     // "udp" or "tcp"
	Owner     netip.Addr // the group's owner; the zero value means that it is found or elected
	MultiHop  bool
	Count     string // "text" or "binary"

	ProbeInterval, DiscoveryInterval time.Duration
	MaxPeers, MaxTimeouts            int
}

func defaultNDN() NDN {
	return NDN{
		Mode: defaultMode(6363), Transport: "udp", Count: "text",
		ProbeInterval: 12 * time.Second, DiscoveryInterval: 30 * time.Second, MaxPeers: 5, MaxTimeouts: 5,
	}
}

// NDNSocket returns the forwarder's Unix socket, which by default lies beside the status socket.
func (c *Config) NDNSocket() string {
	if c.NDN.Socket != "" {
		return c.NDN.Socket
	}
	return strings.TrimSuffix(strings.TrimSuffix(c.Status.Socket, "sock"), "status.") + "ndn.sock"
}

func ndnSettings() []setting {
	return append(modeSettings("ndn"),
		autoPathSetting("ndn.socket", func(c *Config) *string { return &c.NDN.Socket }),
		enumSetting("ndn.transport", func(c *Config) *string { return &c.NDN.Transport }, "udp", "tcp"),
		autoSetting("ndn.owner", showOwner, setOwner),
		boolSetting("ndn.multi_hop", func(c *Config) *bool { return &c.NDN.MultiHop }),
		enumSetting("ndn.count", func(c *Config) *string { return &c.NDN.Count }, "text", "binary"),
		durationSetting("ndn.probe_interval", time.Hour, func(c *Config) *time.Duration { return &c.NDN.ProbeInterval }),
		durationSetting("ndn.discovery_interval", time.Hour, func(c *Config) *time.Duration { return &c.NDN.DiscoveryInterval }),
		intSetting("ndn.max_peers", 32, func(c *Config) *int { return &c.NDN.MaxPeers }),
		intSetting("ndn.max_timeouts", 100, func(c *Config) *int { return &c.NDN.MaxTimeouts }),
	)
}

func showOwner(c *Config) string {
	if !c.NDN.Owner.IsValid() {
		return ""
	}
	return c.NDN.Owner.String()
}

func setOwner(p *parser, v value) error {
	text, _ := v.trimmedText()
	address, err := netip.ParseAddr(text)
	p.cfg.NDN.Owner = address
	if err != nil || !isHost(address) {
		return errors.New(`must be "auto" or one device's IPv4 address, such as "192.168.49.1"`)
	}
	return nil
}

func (p *parser) checkNDN() {
	if size := len(p.cfg.NDNSocket()); p.cfg.NDN.Enabled && size > maxSocketPath {
		p.addKeyMistake("ndn.enabled", fmt.Errorf("its socket's path has %d bytes and may have at most %d; set a shorter ndn.socket", size, maxSocketPath))
	}
}
