package address

import (
	"bytes"
	"net/netip"
	"testing"

	"broadside/internal/test/rig/hexfile"
)

// The files in testdata/frozen are the first release's. Add to them, but change none.
const frozen = "testdata/frozen/arp.hex"

var frozenMAC = [6]byte{2, 0, 0, 0, 1, 7}

// A device also picks the same address after an upgrade.
func TestFrozenClaim(t *testing.T) {
	c := newClaim(frozenMAC, netip.Prefix{}, netip.Addr{})
	for _, label := range []string{"probe", "probe", "probe", "announcement", "announcement"} {
		if out, _ := c.due(c.next); !bytes.Equal(out.marshal(), hexfile.Packet(t, frozen, label)) {
			t.Errorf("the %s is now %x", label, out.marshal())
		}
	}
	own := c.held().Addr()
	for label, sender := range map[string]netip.Addr{"probe": netip.IPv4Unspecified(), "announcement": own} {
		if got, ok := parseARP(hexfile.Packet(t, frozen, label)); !ok || got != (arp{frozenMAC, sender, own}) {
			t.Errorf("the %s is read as %v", label, got)
		}
	}
}

// ARP has no version, but says what its hardware and its protocol are.
func TestARPOfAnotherKindIsIgnored(t *testing.T) {
	for at := range arpHeader {
		packet := hexfile.Packet(t, frozen, "announcement")
		packet[at]++
		if got, ok := parseARP(packet); ok {
			t.Errorf("%x is read as %v", packet, got)
		}
	}
}
