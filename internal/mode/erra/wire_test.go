package erra

import (
	"bytes"
	"io"
	"net/netip"
	"testing"
)

func host(last byte) netip.Addr { return netip.AddrFrom4([4]byte{127, 0, 0, last}) }

// reparse parses a packet and encodes it again. It returns nil if the packet is refused.
func reparse(t *testing.T, packet []byte) []byte {
	t.Helper()
	if packet[0] >= controlConnect {
		if s, err := parseControl(packet[0], packet[1:]); err == nil {
			return s.bytes()
		}
		return nil
	}
	rest := bytes.NewReader(packet[1:])
	h, err := readHeader(packet[0], rest)
	body, _ := io.ReadAll(rest)
	if err != nil {
		return nil
	}
	head := h.bytes()
	switch h.kind() {
	case kindOffer:
		o, err := parseOffer(h, body)
		if err != nil {
			return nil
		}
		if last := o.sizeOf(o.portions() - 1); o.portions() > maxPortions || last < min(1, o.length) || last > maxPortion {
			t.Errorf("took %+v", o)
		}
		body = o.bytes()[headerSize:]
	case kindReport:
		r, err := parseReport(body)
		if err != nil {
			return nil
		}
		body = r.bytes()[headerSize:]
	}
	return append(head, body...)
}

func FuzzPacket(f *testing.F) {
	f.Add(header{host(1), 2, 3, 4, []netip.Addr{host(5), host(6)}}.bytes())
	f.Add(offer{length: 100, portion: 7}.bytes())
	f.Add(report{state: stateSaved, text: "name"}.bytes())
	f.Add(controlPacket{controlNoDestination, []netip.Addr{host(1)}, 9}.bytes())
	f.Add(controlPacket{value: controlList, addresses: []netip.Addr{host(1), host(2)}}.bytes())
	f.Fuzz(func(t *testing.T, packet []byte) {
		if len(packet) == 0 {
			return
		}
		if again := reparse(t, packet); again != nil && !bytes.Equal(again, packet) {
			t.Errorf("% x became % x", packet, again)
		}
	})
}

func TestBadPacketsAreRefused(t *testing.T) {
	for name, packet := range map[string][]byte{
		"a loop":               header{host(1), 0, 0, 1, []netip.Addr{host(2), host(3), host(2)}}.bytes(),
		"a broadcast hop":      header{host(1), 0, 0, 1, []netip.Addr{netip.MustParseAddr("255.255.255.255")}}.bytes(),
		"a huge file":          header{host(1), 0, 0, maxFile + 1, nil}.bytes(),
		"a routed extension":   header{host(1), 0, 0, kindOffer << 56, []netip.Addr{host(2)}}.bytes(),
		"a short route":        header{host(1), 0, 0, 1, []netip.Addr{host(2)}}.bytes()[:17],
		"too many portions":    offer{length: 257, portion: 1}.bytes(),
		"no portion size":      offer{}.bytes(),
		"an unknown state":     report{state: stateRefused + 1}.bytes(),
		"a join for another":   {controlConnect, 127, 0, 0, 2},
		"no named destination": {controlNoDestination},
	} {
		if reparse(t, packet) != nil {
			t.Errorf("%s was taken", name)
		}
	}
}
