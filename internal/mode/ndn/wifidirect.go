package ndn

import (
	"net/netip"

	"github.com/mdlayher/wifi"

	"broadside/internal/mode"
)

// directOwner returns the owner of the WiFi Direct group that an interface is in, or zero
// if it is in none. An owner has the first address of the subnet that it serves.
func directOwner(link mode.Link) netip.Addr {
	client, err := wifi.New()
	if err != nil {
		return netip.Addr{} // the machine has no WiFi
	}
	defer client.Close()
	all, _ := client.Interfaces() // likewise
	for _, ifi := range all {
		if ifi.Index == link.Index && ifi.Type == wifi.InterfaceTypeP2PGroupOwner {
			return link.Addr()
		} else if ifi.Index == link.Index && ifi.Type == wifi.InterfaceTypeP2PClient {
			return link.Prefix.Masked().Addr().Next()
		}
	}
	return netip.Addr{}
}
