package address

import (
	"bytes"
	"net/netip"
	"testing"

	"broadside/internal/test/rig/hexfile"
)

// The files in testdata/frozen were made by the first release. You may add files, but never change
// one.
const frozen = "testdata/frozen/arp.hex"

var frozenMAC = [6]byte{2, 0, 0, 0, 1, 7}

// Besides the packet format, this checks that a device picks the same address after an upgrade.
func TestFrozenClaim(t *testing.T) {
	c := newClaim(frozenMAC, netip.Prefix{}, netip.Addr{})
	for _, label := range []string{"probe", "probe", "probe", "announcement", "announcement"} {
		if out, _ := c.nextPacket(c.next); !bytes.Equal(out.marshal(), hexfile.Packet(t, frozen, label)) {
			t.Errorf("the %s is now %x", label, out.marshal())
		}
	}
	own := c.usableAddress().Addr()
	for label, sender := range map[string]netip.Addr{"probe": netip.IPv4Unspecified(), "announcement": own} {
		if got, ok := parseARP(hexfile.Packet(t, frozen, label)); !ok || got != (arpPacket{frozenMAC, sender, own}) {
			t.Errorf("the %s is read as %v", label, got)
		}
	}
}

// ARP has no version field. Its header gives the hardware type and the protocol type instead.
func TestARPOfAnotherKindIsIgnored(t *testing.T) {
	for at := range arpHeader {
		packet := hexfile.Packet(t, frozen, "announcement")
		packet[at]++
		if got, ok := parseARP(packet); ok {
			t.Errorf("%x is read as %v", packet, got)
		}
	}
}
