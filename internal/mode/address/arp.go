package address

import (
	"bytes"
	"net/netip"
	"slices"
)

const etherTypeARP = 0x0806

// arpHeader is the start of an ARP packet for IPv4 over Ethernet, up to the operation field.
var arpHeader = []byte{0, 1, 8, 0, 6, 4}

// An arpPacket is an ARP request or reply. The two need not be told apart, because both give the
// sender's addresses.
type arpPacket struct {
	mac            [6]byte
	sender, target netip.Addr
}

// marshal encodes the packet as a request.
func (a arpPacket) marshal() []byte {
	return slices.Concat(arpHeader, []byte{0, 1}, a.mac[:], a.sender.AsSlice(), make([]byte, 6), a.target.AsSlice())
}

func parseARP(b []byte) (arpPacket, bool) {
	if len(b) < 28 || !bytes.HasPrefix(b, arpHeader) {
		return arpPacket{}, false
	}
	return arpPacket{[6]byte(b[8:]), netip.AddrFrom4([4]byte(b[14:])), netip.AddrFrom4([4]byte(b[24:]))}, true
}
