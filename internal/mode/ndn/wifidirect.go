package ndn

import (
	"net/netip"

	"github.com/mdlayher/wifi"

	"broadside/internal/mode"
)

// wifiDirectOwner returns the owner of the WiFi Direct group that an interface belongs to, or zero if
// it belongs to none. An owner has the first address of its subnet.
func wifiDirectOwner(link mode.Link) netip.Addr {
	client, err := wifi.New()
	if err != nil {
		return netip.Addr{} // the machine has no WiFi
	}
	defer client.Close()
	all, _ := client.Interfaces() // an error also means that there is no WiFi Direct group
	for _, ifi := range all {
		if ifi.Index == link.Index && ifi.Type == wifi.InterfaceTypeP2PGroupOwner {
			return link.Addr()
		} else if ifi.Index == link.Index && ifi.Type == wifi.InterfaceTypeP2PClient {
			return link.Prefix.Masked().Addr().Next()
		}
	}
	return netip.Addr{}
}
