package proxy

import (
	"net"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"broadside/internal/mode/webshare/cache"
)

// A Policy lists the private origins whose documents may be shared. Each item is a host name or an
// address prefix.
type Policy []string

// notPublic lists ranges that are not public, besides those that package netip knows. The ranges
// for documentation are left out on purpose, because examples and tests use them as public
// addresses.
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

// isOwnOrNearby reports whether an address belongs to this device (own), and whether it is either
// that or on one of the device's IPv6 subnets (near). On such a subnet even a printer has a global
// address. If the device's addresses cannot be listed, both results are true.
func isOwnOrNearby(a netip.Addr) (own, near bool) {
	addresses, err := net.InterfaceAddrs()
	own = err != nil || a.IsLoopback() || a.IsUnspecified()
	for _, address := range addresses {
		if p, err := netip.ParsePrefix(address.String()); err == nil {
			own = own || p.Addr() == a
			near = near || a.Is6() && p.Contains(a)
		}
	}
	return own, own || near
}

func hostOf(u *url.URL) string { return strings.TrimSuffix(strings.ToLower(u.Hostname()), ".") }

// allows reports whether a host's documents may be shared. private is the host's private address,
// or zero if it has none.
func (p Policy) allows(host string, private netip.Addr) bool {
	return !private.IsValid() || slices.Contains(p, host) || within(prefixes(p...), private)
}

var privateSuffixes = []string{"localhost", "local", "localdomain", "internal", "intranet", "lan", "home", "corp", "private", "arpa", "onion"}

// allowsName reports whether a host may be named in a request to the neighbours, judging only by
// its name.
func (p Policy) allowsName(host string) bool {
	if a, err := netip.ParseAddr(host); err == nil {
		return isPublic(a) || p.allows(host, a)
	}
	dot := strings.LastIndexByte(host, '.')
	numeric := strings.Trim(host[dot+1:], "0123456789") == "" // a short form of an IP address, such as 127.1
	return slices.Contains(p, host) || dot > 0 && !numeric && !slices.Contains(privateSuffixes, host[dot+1:])
}

// AllowsEntry reports whether an entry may stay in the cache. It may have been stored under another
// Policy.
func (p Policy) AllowsEntry(e *cache.Entry) bool {
	u, err := url.Parse(e.URL)
	return err == nil && p.allows(hostOf(u), e.Private) && (e.Neighbour == "" || p.allowsName(hostOf(u)))
}
