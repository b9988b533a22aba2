package e2e

import (
	"fmt"
	"strings"
	"testing"

	"broadside/internal/status"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/testbed"
)

// otherEtherType stops a device from exchanging raw frames with the others.
const otherEtherType = 0x88B6

func byTCP(s status.Status) uint64 { return s.Modes["tcp"].Counters["bytes_received"] }

func TestBlankDeviceSyncsOverTCPWithASmallerMTU(t *testing.T) {
	t.Parallel()
	w := newWorld(t, air.Config{Devices: 2, MTU: map[int]int{1: 1500}, Rate: rate})
	a, b := w.set(w.device(0), "tcp.enabled", true), w.set(w.device(1), "tcp.enabled", true, "radio.ethertype", otherEtherType)
	content := files{"map": generate("map", 3_000_000), "empty": nil, "uk/cameras": generate("cameras", 20_000)}
	w.publish(w.maps, content)
	must.NoError(t, a.Import(w.ctx, w.maps))
	w.start(a, b)
	must.NoError(t, w.air.SetFaults(air.Faults{Loss: 0.03}))
	must.NoError(t, w.air.AllInRange())
	w.awaitFiles(b, content.sums("maps"))

	// A patch goes the other way, after the idle connection has been ended.
	before := w.await(a, "the connection to end", func(s status.Status) bool { return strings.HasPrefix(s.Modes["tcp"].Summary, "0 peers") })
	content["map"] = append([]byte("a new road"), content["map"]...)
	w.publish(w.maps, content)
	must.NoError(t, b.Import(w.ctx, w.maps))
	w.awaitFiles(a, content.sums("maps"))
	s := w.await(a, "the patch to be counted", func(s status.Status) bool { return s.Bytes.Saved > 0 })
	peers, err := a.Peers(w.ctx)
	must.NoError(t, err)
	// The limit allows for beacons, whose number depends on how long the first part took.
	if all := append(peers.Peers, peers.Recent...); byTCP(s)-byTCP(before) > 50_000 || len(all) == 0 || all[0].Address != w.awaitAddress(b).String() {
		t.Errorf("%+v, %+v", s, peers)
	}
	w.stop(a, b)
}

// limitReceivedBytes makes a device's radio drop all frames after that many more bytes. The
// transfer thus stops at a known point, however late the test checks it.
func (w *world) limitReceivedBytes(d *testbed.Device, bytes int) (lift func()) {
	w.t.Helper()
	w.shell(d, fmt.Sprintf(`nft 'add table netdev cutoff
add chain netdev cutoff in { type filter hook ingress device %s priority 0; }
add rule netdev cutoff in quota over %d bytes drop'`, air.Interface, bytes))
	return func() { w.shell(d, "nft delete table netdev cutoff") }
}

func TestTransferBegunInOneTransportFinishesInTheOther(t *testing.T) {
	t.Parallel()
	const size = 24_000_000
	w := newWorld(t, air.Config{Devices: 2, Rate: rate})
	sender, receiver := w.set(w.device(0), "tcp.enabled", true), w.set(w.device(1), "tcp.enabled", true)
	want := w.publishLarge(size)
	must.NoError(t, sender.Import(w.ctx, w.maps))
	w.start(sender)
	var total uint64
	for leg, etherType := range []int{0x88B5, otherEtherType, 0x88B5} {
		w.start(w.set(receiver, "radio.ethertype", etherType))
		w.awaitAddress(receiver)
		if leg < 2 {
			lift := w.limitReceivedBytes(receiver, size*2/5) // so that a fifth is left for the last leg
			must.NoError(t, w.air.AllInRange())
			w.await(receiver, "a part", func(s status.Status) bool { return s.Bytes.Received > size/5 })
			must.NoError(t, w.air.NoneInRange())
			lift()
		} else {
			must.NoError(t, w.air.AllInRange())
			w.awaitFiles(receiver, want)
		}
		s := w.status(receiver)
		t.Logf("leg %d: %d bytes, and %d by TCP", leg, s.Bytes.Received, byTCP(s))
		total += s.Bytes.Received
		if (byTCP(s) > s.Bytes.Received/2) != (etherType == otherEtherType) {
			t.Error("that is the wrong transport")
		}
		w.stop(receiver)
	}
	if total > size*5/4 {
		t.Errorf("%d bytes came in all", total)
	}
	w.stop(sender)
}
