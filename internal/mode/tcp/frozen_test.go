package tcp

import (
	"bytes"
	"io"
	"maps"
	"net"
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"

	"broadside/internal/test/rig/hexfile"
	"broadside/rawlink"
)

// The files in testdata/frozen were made by the first release. You may add files, but never change
// one.
const frozen = "testdata/frozen/packets.hex"

var frozenID, frozenRadio = rawlink.Addr{0x10, 0x11, 0x12, 0x13, 0x14, 0x15}, rawlink.Addr{2, 0, 0, 0, 1, 7}

func TestFrozenAnnouncement(t *testing.T) {
	state, isBeacon := beaconDigest(hexfile.Packet(t, frozen, "beacon"))
	want, packet := announcement{frozenID, frozenRadio, state}, hexfile.Packet(t, frozen, "announcement")
	if !isBeacon || !bytes.Equal(want.marshal(), packet) {
		t.Errorf("it is now %x", want.marshal())
	}
	for _, packet := range [][]byte{packet, slices.Concat(packet, []byte("a later release's field"))} {
		if got, ok := parseAnnouncement(packet); !ok || got != want {
			t.Errorf("%x is read as %v", packet, got)
		}
	}
}

// connectTo gives a hub an incoming connection. It checks the hub's greeting, and returns the
// remote end.
func connectTo(t *testing.T, h *hub) net.Conn {
	near, far := net.Pipe()
	go h.runConnection(t.Context(), near, netip.MustParseAddr("10.0.0.2"), acceptedIdleTimeout)
	expectBytes(t, far, hexfile.Packet(t, frozen, "greeting"))
	return far
}

func expectBytes(t *testing.T, from io.Reader, want []byte) {
	t.Helper()
	got := make([]byte, len(want))
	if _, err := io.ReadFull(from, got); err != nil || !bytes.Equal(got, want) {
		t.Fatalf("got %x, %v; want %x", got, err, want)
	}
}

// A frame of a later version must be passed to the node, which counts it. The frames after it must
// still be read correctly.
func TestFrozenStream(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h, peer := New(Config{}).hub, rawlink.Addr{0x20, 0x21, 0x22, 0x23, 0x24, 0x25}
		h.id = frozenID
		far := connectTo(t, h)
		l := h.link(t.Context(), func() {})
		beacon := hexfile.Packet(t, frozen, "beacon")
		frames := [][]byte{beacon, hexfile.Packet(t, frozen, "later-frame"), beacon}
		if _, err := far.Write(slices.Concat(hexfile.Packet(t, frozen, "peers-greeting"), bytes.Join(frames, nil))); err != nil {
			t.Fatal(err)
		}
		synctest.Wait()
		got, err := l.Read()
		if err != nil || !slices.EqualFunc(got, frames, func(f rawlink.Frame, want []byte) bool { return f.Peer == peer && bytes.Equal(f.Payload, want) }) {
			t.Errorf("got %x, %v", got, err)
		}
		if err := l.Write([]rawlink.Frame{{Peer: peer, Payload: beacon}, {Peer: rawlink.Broadcast, Payload: beacon}}); err != nil {
			t.Fatal(err)
		}
		expectBytes(t, far, slices.Concat(beacon, beacon))
	})
}

func TestLaterVersionIsIgnoredAndCounted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, later := New(Config{}), hexfile.Packet(t, frozen, "later-announcement")
		m.hub.id = frozenID
		s := &discoverer{Mode: m, neighbours: map[netip.Addr]*neighbour{}}
		s.handleAnnouncement(t.Context(), later, netip.MustParseAddr("10.0.0.2"))
		if _, err := connectTo(t, m.hub).Write(later[:greetingSize]); err != nil {
			t.Fatal(err)
		}
		synctest.Wait()
		if counts := m.counters.Snapshot(); len(s.neighbours) > 0 || m.hub.count() > 0 || !maps.Equal(counts, map[string]uint64{"unknown_version": 2}) {
			t.Errorf("%d neighbours, %d peers, %v", len(s.neighbours), m.hub.count(), counts)
		}
	})
}
