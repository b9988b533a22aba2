package proxy

import (
	"net"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"broadside/internal/mode/webshare/cache"
)

// A Policy lists the private origins that may be shared: host names, and prefixes.
type Policy []string

// notPublic adds to what package netip knows. The ranges for documentation are left
// out: they stand for public addresses, in examples and tests.
var notPublic = prefixes("0.0.0.0/8", "100.64.0.0/10", "192.0.0.0/24", "198.18.0.0/15", "240.0.0.0/4", "2001::/23", "2002::/16")

var globalIPv6, nat64 = netip.MustParsePrefix("2000::/3"), netip.MustParsePrefix("64:ff9b::/96")

func prefixes(texts ...string) (all []netip.Prefix) {
	for _, text := range texts {
		if prefix, err := netip.ParsePrefix(text); err == nil {
			all = append(all, prefix)
		}
	}
	return all
}

func within(all []netip.Prefix, a netip.Addr) bool {
	return slices.ContainsFunc(all, func(p netip.Prefix) bool { return p.Contains(a.Unmap().WithZone("")) })
}

func isPublic(a netip.Addr) bool {
	a = a.Unmap()
	if nat64.Contains(a) {
		a = netip.AddrFrom4([4]byte(a.AsSlice()[12:]))
	}
	return a.IsGlobalUnicast() && !a.IsPrivate() && !within(notPublic, a) && (a.Is4() || globalIPv6.Contains(a))
}

// nearby reports whether an address is this device's, and whether it is that or on one
// of its IPv6 subnets, where even a printer has a global address. In doubt it is both.
func nearby(a netip.Addr) (own, near bool) {
	addresses, err := net.InterfaceAddrs()
	own = err != nil || a.IsLoopback() || a.IsUnspecified()
	for _, address := range addresses {
		if p, err := netip.ParsePrefix(address.String()); err == nil {
			own, near = own || p.Addr() == a, near || a.Is6() && p.Contains(a)
		}
	}
	return own, own || near
}

func hostOf(u *url.URL) string { return strings.TrimSuffix(strings.ToLower(u.Hostname()), ".") }

// allows reports whether a host may be shared, given the address that made it private, if any.
func (p Policy) allows(host string, private netip.Addr) bool {
	return !private.IsValid() || slices.Contains(p, host) || within(prefixes(p...), private)
}

var privateSuffixes = []string{"localhost", "local", "localdomain", "internal", "intranet", "lan", "home", "corp", "private", "arpa", "onion"}

// allowsName reports whether a host may be named on the air, as far as its spelling shows.
func (p Policy) allowsName(host string) bool {
	if a, err := netip.ParseAddr(host); err == nil {
		return isPublic(a) || p.allows(host, a)
	}
	dot := strings.LastIndexByte(host, '.')
	numeric := strings.Trim(host[dot+1:], "0123456789") == "" // as in 127.1
	return slices.Contains(p, host) || dot > 0 && !numeric && !slices.Contains(privateSuffixes, host[dot+1:])
}

// Wants reports whether an entry that was stored under an earlier Policy may stay.
func (p Policy) Wants(e *cache.Entry) bool {
	u, err := url.Parse(e.URL)
	return err == nil && p.allows(hostOf(u), e.Private) && (e.Neighbour == "" || p.allowsName(hostOf(u)))
}
