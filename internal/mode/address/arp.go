package address

import (
	"bytes"
	"net/netip"
	"slices"
)

const etherTypeARP = 0x0806

// arpHeader is that of IPv4 over Ethernet, up to the operation.
var arpHeader = []byte{0, 1, 8, 0, 6, 4}

// An arp is a request or a reply, which say the same about their sender.
type arp struct {
	mac            [6]byte
	sender, target netip.Addr
}

// marshal returns a request.
func (a arp) marshal() []byte {
	return slices.Concat(arpHeader, []byte{0, 1}, a.mac[:], a.sender.AsSlice(), make([]byte, 6), a.target.AsSlice())
}

func parseARP(b []byte) (arp, bool) {
	if len(b) < 28 || !bytes.HasPrefix(b, arpHeader) {
		return arp{}, false
	}
	return arp{[6]byte(b[8:]), netip.AddrFrom4([4]byte(b[14:])), netip.AddrFrom4([4]byte(b[24:]))}, true
}
