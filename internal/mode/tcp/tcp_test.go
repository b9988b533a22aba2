package tcp

import (
	"bytes"
	"io"
	"net"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"broadside/discovery"
	"broadside/internal/proto/wire"
	"broadside/rawlink"
)

func beacon(count uint32) []byte {
	frame := discovery.Beacon{Summary: discovery.Summary{Count: count}, MaxFrame: rawlink.MaxFrame}.Append(wire.NewFrame(nil))
	wire.Seal(frame)
	return frame
}

// connectPeer connects a peer to a hub. It returns the peer's end of the connection, and a channel
// that gets the result of runConnection.
func connectPeer(t *testing.T, h *hub, id byte) (net.Conn, <-chan bool) {
	near, far := net.Pipe()
	ended := make(chan bool, 1)
	go func() {
		ended <- h.runConnection(t.Context(), near, netip.AddrFrom4([4]byte{10, 0, 0, id}), dialledIdleTimeout)
	}()
	if _, err := io.ReadFull(far, make([]byte, greetingSize)); err != nil {
		t.Fatal(err)
	}
	if _, err := far.Write(greeting(rawlink.Addr{2, id})); err != nil {
		t.Fatal(err)
	}
	synctest.Wait()
	return far, ended
}

func TestStalledPeerHoldsUpOnlyItself(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := New(Config{}).hub
		_, ended := connectPeer(t, h, 1)
		reader, _ := connectPeer(t, h, 2)
		go io.Copy(io.Discard, reader) //nolint:errcheck // it ends with the connection
		l := h.link(t.Context(), func() {})
		for range 10_000 {
			if err := l.Write([]rawlink.Frame{{Peer: rawlink.Broadcast, Payload: beacon(1)}}); err != nil {
				t.Fatal(err)
			}
			synctest.Wait()
		}
		h.mu.Lock()
		queued := len(h.peers[rawlink.Addr{2, 1}].queue)
		h.mu.Unlock()
		if !h.congested(rawlink.Addr{2, 1}) || h.congested(rawlink.Addr{2, 2}) || queued > maxQueue+100 {
			t.Error("the queue of the stalled peer alone should be full")
		}
		start := time.Now()
		idle := <-ended
		if idle || time.Since(start) != silenceTimeout {
			t.Errorf("the silent peer was dropped after %s", time.Since(start))
		}
	})
}

func TestConnectionEndsWhenBeaconsStopChanging(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := New(Config{}).hub
		far, ended := connectPeer(t, h, 1)
		start := time.Now()
		for i := uint32(0); ; i++ {
			if _, err := far.Write(beacon(min(i, 4))); err != nil {
				break
			}
			time.Sleep(time.Second / 2)
		}
		took := time.Since(start)
		idle := <-ended
		if !idle || took < 2*time.Second+dialledIdleTimeout || took > 5*time.Second {
			t.Errorf("it lasted %s", took)
		}
	})
}

func TestPeersAreBoundedAndGarbageEndsAConnection(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := New(Config{})
		first, _ := connectPeer(t, m.hub, 0)
		for id := range byte(maxPeers + 2) {
			connectPeer(t, m.hub, id+1)
		}
		if _, err := first.Write([]byte("GET / HTTP/1.1\r\n")); err != nil {
			t.Fatal(err)
		}
		synctest.Wait()
		if counts := m.counters.Snapshot(); m.hub.count() != maxPeers-1 || counts["too_many_connections"] != 3 || counts["malformed"] != 1 {
			t.Errorf("%d peers, %v", m.hub.count(), counts)
		}
	})
}

func FuzzWire(f *testing.F) {
	f.Add(beacon(7))
	f.Add(announcement{id: rawlink.Addr{2}, state: digest{1}}.marshal())
	f.Fuzz(func(t *testing.T, b []byte) {
		if a, ok := parseAnnouncement(b); ok && !bytes.HasPrefix(b, a.marshal()) {
			t.Fatalf("read as %+v", a)
		}
		frame, err := readFrame(bytes.NewReader(b))
		beaconDigest(frame)
		if err == nil && (!bytes.HasPrefix(b, frame) || len(frame) > rawlink.MaxFrame) {
			t.Fatalf("read as %x", frame)
		}
	})
}
