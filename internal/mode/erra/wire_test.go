package erra

import (
	"bytes"
	"io"
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"
)

func host(last byte) netip.Addr { return netip.AddrFrom4([4]byte{127, 0, 0, last}) }

// reparse returns what a packet means, written again, or nil if it is refused.
func reparse(t *testing.T, packet []byte) []byte {
	t.Helper()
	if packet[0] >= signalConnect {
		if s, err := parseSignal(packet[0], packet[1:]); err == nil {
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
	head := h.append(nil)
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
	f.Add(header{host(1), 2, 3, 4, []netip.Addr{host(5), host(6)}}.append(nil))
	f.Add(offer{length: 100, portion: 7}.bytes())
	f.Add(report{state: stateSaved, text: "name"}.bytes())
	f.Add(signal{signalNoDestination, []netip.Addr{host(1)}, 9}.bytes())
	f.Add(signal{value: signalList, addresses: []netip.Addr{host(1), host(2)}}.bytes())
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
		"a loop":               header{host(1), 0, 0, 1, []netip.Addr{host(2), host(3), host(2)}}.append(nil),
		"a broadcast hop":      header{host(1), 0, 0, 1, []netip.Addr{netip.MustParseAddr("255.255.255.255")}}.append(nil),
		"a huge file":          header{host(1), 0, 0, maxFile + 1, nil}.append(nil),
		"a routed extension":   header{host(1), 0, 0, kindOffer << 56, []netip.Addr{host(2)}}.append(nil),
		"a short route":        header{host(1), 0, 0, 1, []netip.Addr{host(2)}}.append(nil)[:17],
		"too many portions":    offer{length: 257, portion: 1}.bytes(),
		"no portion size":      offer{}.bytes(),
		"an unknown state":     report{state: stateRefused + 1}.bytes(),
		"a join for another":   {signalConnect, 127, 0, 0, 2},
		"no named destination": {signalNoDestination},
	} {
		if reparse(t, packet) != nil {
			t.Errorf("%s was taken", name)
		}
	}
}

func TestPortionSize(t *testing.T) {
	for _, c := range []struct {
		length int64
		nodes  int
		want   int64
	}{{1.3e6, 6, 40_000}, {1.3e6, 12, 40_000}, {500e3, 6, 40_000}, {0, 2, 40_000}, {10e6, 6, 120_000}, {10e6, 30, 40_000}, {maxFile, 6, maxPortion}} {
		if got := choosePortion(c.length, c.nodes-1); got != c.want {
			t.Errorf("%+v: got %d", c, got)
		}
	}
	random := rand.New(rand.NewPCG(1, 1))
	for range 1000 {
		length := random.Int64N(maxFile+1) >> random.IntN(12)
		if err := checkSizes(length, choosePortion(length, 1+random.IntN(maxNodes-1))); err != nil {
			t.Fatal(length, err)
		}
	}
}

func TestWindowResendsOnlyWhatIsLost(t *testing.T) {
	w, now := newWindow(offer{length: 5, portion: 1}, 1), time.Unix(1, 0)
	due := func(after time.Duration, want ...byte) {
		t.Helper()
		now = now.Add(after)
		var got []byte
		for number, ok := w.next(now, false); ok; number, ok = w.next(now, false) {
			w.left(number)
			got = append(got, byte(number))
		}
		if !bytes.Equal(got, want) {
			t.Fatalf("sent %v, want %v", got, want)
		}
	}
	due(0, 0, 1)
	due(time.Second)
	w.report(portionSet{0b01000000}, now)
	due(0, 2)
	due(time.Second)
	w.report(portionSet{0b01100000}, now)
	due(0, 3)
	due(1100*time.Millisecond, 0)
	w.report(portionSet{0b10010000}, now) // the destination has restarted
	due(0, 1, 2)
}
