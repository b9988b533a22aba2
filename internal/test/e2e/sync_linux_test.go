package e2e

import (
	"maps"
	"net"
	"slices"
	"testing"

	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/testbed"
)

var badAir = air.Faults{Loss: 0.3, Duplicate: 0.1, Reorder: 0.1}

// A setting is the devices that meet, and the channel between them.
type setting struct {
	name    string
	devices int
	mtu     map[int]int
	faults  air.Faults
}

var settings = []setting{
	{name: "clean", devices: 2},
	{name: "lossy", devices: 2, faults: badAir},
	{name: "2304 to 1500", devices: 2, mtu: map[int]int{1: 1500}},
	{name: "1500 to 2304", devices: 2, mtu: map[int]int{0: 1500}},
	{name: "five devices", devices: 5},
	{name: "five devices, lossy, mixed MTUs", devices: 5, mtu: map[int]int{1: 1500, 3: 1500}, faults: badAir},
}

// inEverySetting runs a test in each setting, with blank devices that are not yet started.
// The channel has one spare radio after theirs.
func inEverySetting(t *testing.T, test func(t *testing.T, w *world, devices []*testbed.Device)) {
	t.Parallel()
	for _, s := range settings {
		t.Run(s.name, func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, air.Config{Devices: s.devices + 1, MTU: s.mtu, Rate: rate})
			must.NoError(t, w.air.SetFaults(s.faults))
			var devices []*testbed.Device
			for i := range s.devices {
				devices = append(devices, w.device(i))
			}
			test(t, w, devices)
			for _, d := range devices {
				expectNoAddress(t, d.Radio)
			}
		})
	}
}

func expectNoAddress(t *testing.T, radio *air.Device) {
	t.Helper()
	must.NoError(t, radio.Do(func() error {
		addresses, err := net.InterfaceAddrs()
		for _, a := range addresses {
			if ip, ok := a.(*net.IPNet); !ok || !ip.IP.IsLoopback() {
				t.Errorf("%s has the IP address %s", radio.MAC(), a)
			}
		}
		return err
	}))
}

func TestBlankDeviceGetsEveryFile(t *testing.T) {
	inEverySetting(t, func(t *testing.T, w *world, devices []*testbed.Device) {
		data := navigationData(t)
		w.publish(w.maps, data)
		must.NoError(t, devices[0].Import(w.ctx, w.maps))
		w.start(devices...)

		must.NoError(t, w.air.AllInRange())
		for _, d := range devices {
			w.awaitFiles(d, data.sums("maps"))
		}
		var sent uint64
		for _, d := range devices {
			s := w.status(d)
			sent += s.Bytes.Sent
			for reason, count := range s.Counters.Refused {
				if count > 0 {
					t.Errorf("among honest devices, %s refused %s %d times", d.Radio.MAC(), reason, count)
				}
			}
		}
		needed := w.status(devices[0]).Files.Bytes * uint64(len(devices)-1)
		t.Logf("%d bytes were sent for %d needed: %.3f times", sent, needed, float64(sent)/float64(needed))
		w.stop(devices...)
	})
}

func TestEachSideHasSomeNewerFiles(t *testing.T) {
	inEverySetting(t, func(t *testing.T, w *world, devices []*testbed.Device) {
		older, newer := twoVersions(t, navigationData(t))
		w.publish(w.maps, older)
		for _, d := range devices {
			must.NoError(t, d.Import(w.ctx, w.maps))
		}
		w.publish(w.maps, newer)
		names := slices.Sorted(maps.Keys(newer))
		for i, d := range devices {
			held := maps.Clone(older)
			for j := i; j < len(names); j += len(devices) {
				held[names[j]] = newer[names[j]]
				must.NoError(t, d.Subscribe("maps/"+names[j]))
				must.NoError(t, d.Import(w.ctx, w.maps))
			}
			must.NoError(t, d.Subscribe("maps"))
			w.start(d)
			w.awaitFiles(d, held.sums("maps"))
		}

		must.NoError(t, w.air.AllInRange())
		for _, d := range devices {
			w.awaitFiles(d, newer.sums("maps"))
		}
		w.stop(devices...)
	})
}

func TestUnsubscribedFileNeverArrives(t *testing.T) {
	inEverySetting(t, func(t *testing.T, w *world, devices []*testbed.Device) {
		holder, others := devices[0], devices[1:]
		for _, d := range others {
			must.NoError(t, d.Subscribe("maps/uk"))
		}
		heard := sniff(t, w.air.Device(len(devices)))
		w.start(devices...)
		must.NoError(t, w.air.AllInRange())

		// Smaller files are sent first. The unwanted file is the smaller, so if it were sent
		// at all, it would be there before the wanted one. The second version checks that it
		// does not arrive as an update either.
		for i := range 2 {
			wanted := files{"uk/roads": generate("wanted", 1_000_000+i)}
			w.publish(w.maps, files{"uk/roads": wanted["uk/roads"], "ukraine/roads": generate("unwanted", 50_000+i)})
			must.NoError(t, holder.Import(w.ctx, w.maps))
			for _, d := range others {
				w.awaitFiles(d, wanted.sums("maps"))
			}
		}
		w.stop(devices...)

		for _, d := range devices {
			if got := w.storeContains(d, marker("unwanted")); got != (d == holder) {
				t.Errorf("the store of %s has bytes of the file that only the first device subscribed to: %t", d.Radio.MAC(), got)
			}
		}
		frames := heard()
		if !frames.carries(marker("wanted")) {
			t.Error("the sniffer did not see the wanted file, so it would miss the unwanted one too")
		}
		if frames.carries(marker("unwanted")) {
			t.Error("a frame carried bytes of the file that nobody asked for")
		}
	})
}

func TestUpdateTravelsThroughACarrier(t *testing.T) {
	t.Parallel()
	w := newWorld(t, air.Config{Devices: 3, MTU: map[int]int{2: 1500}, Rate: rate})
	must.NoError(t, w.air.SetFaults(badAir))
	a, b, c := w.device(0), w.device(1), w.device(2)
	older, newer := twoVersions(t, navigationData(t))
	w.publish(w.maps, older)
	for _, d := range []*testbed.Device{a, b, c} {
		must.NoError(t, d.Import(w.ctx, w.maps))
	}
	w.publish(w.maps, newer)
	must.NoError(t, a.Import(w.ctx, w.maps))
	w.start(a, b, c)

	must.NoError(t, w.air.InRange(air.Pair{0, 1}))
	w.awaitFiles(b, newer.sums("maps"))
	w.awaitFiles(c, older.sums("maps"))
	must.NoError(t, w.air.InRange(air.Pair{1, 2}))
	w.awaitFiles(c, newer.sums("maps"))

	peers, err := c.Peers(w.ctx)
	must.NoError(t, err)
	for _, met := range slices.Concat(peers.Peers, peers.Recent) {
		if met.Address != b.Radio.MAC().String() || met.FrameSize != 1500 {
			t.Errorf("C was to meet only B, with frames of 1500 bytes, but had the contact %+v", met)
		}
	}
	w.stop(a, b, c)
}
