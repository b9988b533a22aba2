package config

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"

	"broadside/internal/base/period"
)

const (
	maxChannels = 8
	maxKeptURLs = 256
)

// Webshare is the [webshare] section.
type Webshare struct {
	Mode
	Proxy          netip.AddrPort // the proxy's listening address; never a wildcard
	Channels       []netip.Addr   // multicast groups; never empty
	Dir            string         // an absolute path, or empty for the default that WebshareDir returns
	Quota          uint64         // the most bytes that the cache may hold
	Keep           []string       // the URLs to keep in the cache
	Refresh        time.Duration
	PrivateOrigins []string // host names in lower case, and IP prefixes
}

func defaultWebshare() Webshare {
	return Webshare{
		Mode: defaultMode(7250), Proxy: netip.MustParseAddrPort("127.0.0.1:3128"), Channels: []netip.Addr{netip.MustParseAddr("233.19.5.0")},
		Quota: 200e6, Refresh: 15 * time.Minute,
	}
}

// WebshareDir returns the cache's folder.
func (c *Config) WebshareDir() string {
	return cmp.Or(c.Webshare.Dir, c.inStore("webshare"))
}

func webshareSettings() []setting {
	return append(modeSettings("webshare"),
		setting{key: "webshare.proxy", apply: setProxy, show: func(c *Config) any { return c.Webshare.Proxy.String() }},
		setting{key: "webshare.channels", apply: setChannels, show: func(c *Config) any { return toStrings(c.Webshare.Channels) }},
		autoPathSetting("webshare.dir", func(c *Config) *string { return &c.Webshare.Dir }),
		sizeSetting("webshare.quota", func(c *Config) *uint64 { return &c.Webshare.Quota }),
		setting{key: "webshare.keep", apply: setKeep, show: func(c *Config) any { return c.Webshare.Keep }},
		durationSetting("webshare.refresh", period.Day, func(c *Config) *time.Duration { return &c.Webshare.Refresh }),
		setting{key: "webshare.private_origins", show: func(c *Config) any { return c.Webshare.PrivateOrigins }, apply: func(p *parser, v value) (err error) {
			p.cfg.Webshare.PrivateOrigins, err = parseList(p, v, parsePrivateOrigin)
			return err
		}},
	)
}

func setProxy(p *parser, v value) error {
	text, _ := v.trimmedText()
	at, err := netip.ParseAddrPort(text)
	p.cfg.Webshare.Proxy = at
	if err == nil && at.Addr().IsUnspecified() {
		return errors.New(`would let anyone in radio range use this device's internet; give the address of one interface, such as "192.168.4.1:3128"`)
	} else if err != nil || at.Port() == 0 || !at.Addr().IsLoopback() && !isHost(at.Addr()) {
		return errors.New(`must be a loopback or IPv4 address with a port, such as "127.0.0.1:3128"`)
	}
	return nil
}

func setChannels(p *parser, v value) error {
	groups, err := parseList(p, v, func(text string) (netip.Addr, error) {
		group, err := netip.ParseAddr(text)
		if err != nil || !group.Is4() || !group.IsMulticast() || group.IsLinkLocalMulticast() {
			return group, errors.New(`a channel is an IPv4 multicast address outside 224.0.0.0/24, such as "233.19.5.1"`)
		}
		return group, nil
	})
	slices.SortFunc(groups, netip.Addr.Compare)
	p.cfg.Webshare.Channels = slices.Compact(groups)
	if err == nil && (len(groups) == 0 || len(groups) > maxChannels) {
		return fmt.Errorf(`must name 1 to %d channels, such as ["233.19.5.0"]`, maxChannels)
	}
	return err
}

func setKeep(p *parser, v value) (err error) {
	p.cfg.Webshare.Keep, err = parseList(p, v, func(text string) (string, error) {
		u, err := url.Parse(text)
		if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" {
			return "", errors.New(`must be a URL that starts with "http://" or "https://"`)
		} else if u.User != nil {
			return "", errors.New("a URL with a user name is never shared, so it cannot be kept")
		}
		return text, nil
	})
	if len(p.cfg.Webshare.Keep) > maxKeptURLs {
		return fmt.Errorf("may have at most %d URLs", maxKeptURLs)
	}
	return err
}

var hostName = regexp.MustCompile(`^([a-z0-9_-]+\.)*[a-z][a-z0-9_-]*$`)

func parsePrivateOrigin(text string) (string, error) {
	if address, err := netip.ParseAddr(text); err == nil {
		return netip.PrefixFrom(address, address.BitLen()).String(), nil
	}
	if prefix, err := netip.ParsePrefix(text); err == nil {
		return prefix.Masked().String(), nil
	}
	if name := strings.ToLower(text); hostName.MatchString(name) {
		return name, nil
	}
	return "", errors.New(`must be a host name, an address or a subnet, with no scheme or port, such as "depot.lan" or "10.1.0.0/16"`)
}
