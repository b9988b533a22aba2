package node_test

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
	"time"

	"broadside/certs"
	"broadside/internal/node/sim"
	"broadside/internal/proto/wire"
	"broadside/internal/status"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/fixture"
	"broadside/rawlink"
)

func TestBlankDeviceGetsEverySize(t *testing.T) {
	const slice, block, level = certs.BlockSize / 3, certs.BlockSize, 138 * certs.BlockSize
	for i, c := range []struct {
		name           string
		path           sim.Path
		sender, getter int
	}{
		{"clean", clean, 2304, 2304},
		{"rough", rough, 2304, 2304},
		{"rough to a small MTU", rough, 2304, 1500},
		{"rough from a small MTU", rough, 1500, 2304},
		{"slow", sim.Path{Rate: 2, Loss: 0.1}, 2304, 2304},
		{"dreadful", sim.Path{Rate: 54, Loss: 0.7, Duplicate: 0.2, Reorder: 0.2}, 2304, 2304},
	} {
		t.Run(c.name, func(t *testing.T) {
			r := newRoad(t, uint64(i))
			files, total := map[string][]byte{"empty": {}}, 0
			for _, edge := range []int{2, slice, 2 * slice, block, 2 * block, level, wire.Window * block} {
				for size := edge - 1; size <= edge+1; size++ {
					files[fmt.Sprint("size/", size)], total = r.RandomBytes(size), total+size
				}
			}
			all := r.Publish(0, files)
			a, b := r.car("*").load(all), r.car("*")
			a.MaxFrame, b.MaxFrame = c.sender, c.getter
			a.restart()
			b.restart()
			r.Path = sim.Everywhere(c.path)
			took := r.within(time.Minute, "sync", b.has(all))
			report := b.Report()
			t.Log(took, report.Bytes)
			if want := uint64(total + len(all[0].Content)); report.Bytes.Received != want {
				t.Errorf("received %d bytes, want exactly %d", report.Bytes.Received, want)
			}
			if got := report.Counters.SignaturesChecked; got != 2 {
				t.Errorf("%d signatures checked, want one record and one batch", got)
			}
			if got := report.Peers.Peers[0].FrameSize; got != min(c.sender, c.getter) {
				t.Errorf("agreed on frames of %d", got)
			}
		})
	}
}

func TestEachSideGetsWhatItSubscribedTo(t *testing.T) {
	for seed := range uint64(10) {
		r := newRoad(t, seed)
		old := r.Publish(0, map[string][]byte{"uk/roads": r.RandomBytes(9000), "uk/fuel": r.RandomBytes(500), "fr/roads": r.RandomBytes(700)})
		roads, fuel := r.PublishOne("uk/roads", 400_000), r.PublishOne("uk/fuel", 300_000)
		added := r.PublishOne("uk/new", 100)
		a, b := r.car("*").load(old, roads, added), r.car("maps/uk").load(old[:1], old[2:], fuel)
		r.Path = sim.Everywhere(rough)
		r.within(3*time.Second, "sync", a.has(fuel, roads), b.has(fuel, roads, added))
		r.Run(time.Second)
		if _, err := os.Stat(b.path("fr")); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("a folder that was not subscribed to: %v", err)
		}
		if got := b.Report().Count(); got != (status.FileCounts{Total: 3, Complete: 3, Bytes: 700_100}) {
			t.Errorf("files: %+v", got)
		}
	}
}

func TestUpdateTravelsThroughAThirdDevice(t *testing.T) {
	r := newRoad(t, 1)
	v1, v2 := r.PublishOne("cameras", 50_000), r.PublishOne("cameras", 60_000)
	a, b, c := r.car("*").load(v1, v2), r.car("*").load(v1), r.car("*").load(v1)
	// B and C first find nothing to do, which must not hide what B gets later.
	r.Path = sim.Between(b.Device, c.Device, clean)
	r.Run(time.Second)
	r.Path = func(from, to *sim.Device, _ int) sim.Path {
		if from == b.Device || to == b.Device {
			return clean
		}
		return sim.Path{}
	}
	r.within(time.Second, "A to B to C", c.has(v2))
	if a.Report().Counters.Contacts != 1 {
		t.Error("A met C")
	}
}

func TestCrowdConverges(t *testing.T) {
	r := newRoad(t, 2)
	base := r.PublishMany(40, 3000)
	var cars []*car
	var updates [][]fixture.Version
	for i := range 8 {
		updates = append(updates, r.PublishOne(fmt.Sprint("tiles/0/", i), 200_000))
		cars = append(cars, r.car("*").load(base, updates[i]))
	}
	cars = append(cars, r.car("*"))
	r.Path = sim.Everywhere(rough)
	var all []func() bool
	for _, c := range cars {
		all = append(all, c.has(updates...))
	}
	air := watch(r.World)
	t.Log(r.within(7*time.Second, "sync", all...))
	// Each sender has a small share of the channel, which must not pass for silence.
	if wants, data := air.frames[wire.Want], air.frames[wire.Data]; wants > data/5 {
		t.Errorf("%d orders for %d frames of data", wants, data)
	}

	r.Run(3 * time.Second)
	air = watch(r.World)
	r.Run(time.Minute)
	if other := sum(&air.frames) - air.frames[wire.Beacon]; other > 0 {
		t.Errorf("%d frames besides beacons once all are alike", other)
	}
}

func TestResumeFromAnotherPeer(t *testing.T) {
	const size = 12_000_000
	r := newRoad(t, 3)
	file := r.PublishOne("map", size)
	a, b, c := r.car("*").load(file), r.car("*"), r.car("*").load(file)
	c.MaxFrame = rawlink.MinFrame
	c.restart()
	r.Path = sim.Between(a.Device, b.Device, sim.Path{Rate: sim.FullRate, Loss: 0.3})
	r.within(5*time.Second, "half", func() bool { return b.Report().Bytes.Received > size/2 })
	r.Path = nil
	r.Run(wire.Timeout + 200*time.Millisecond)
	first := b.Report()
	if len(first.Peers.Peers) != 0 || len(first.Peers.Recent) != 1 {
		t.Errorf("after the timeout: %+v", first.Peers)
	}
	if f := first.Files()[0]; f.State != status.Partial || f.Progress < 0.5 || f.Progress > 0.51 {
		t.Errorf("after the cut: %+v", f)
	}
	b.restart()
	r.Path = sim.Between(c.Device, b.Device, clean)
	r.within(5*time.Second, "the rest", b.has(file))
	if twice := first.Bytes.Received + c.Report().Bytes.Sent - size; twice > size/100 {
		t.Errorf("%d bytes more than the file", twice)
	}
}

func TestNearlyWholeVersionOutlastsANewerOne(t *testing.T) {
	r := newRoad(t, 4)
	v1, v2 := r.PublishOne("map", 4_000_000), r.PublishOne("map", 4_000_000)
	hasV1, hasV2, b := r.car("*").load(v1), r.car("*").load(v1, v2), r.car("*")
	meet := func(other *car, bytes uint64) {
		r.Path = sim.Between(other.Device, b.Device, clean)
		r.within(2*time.Second, "a part", func() bool { return b.Report().Bytes.Received > bytes })
		r.Path = nil
		r.Run(3 * time.Second)
	}
	meet(hasV1, 3_600_000)
	meet(hasV2, 3_700_000)
	r.Path = sim.Between(hasV1.Device, b.Device, clean)
	r.within(300*time.Millisecond, "the last tenth of version 1", b.has(v1))
	r.Path = sim.Between(hasV2.Device, b.Device, clean)
	r.within(2*time.Second, "version 2", b.has(v2))
	if got := b.Report().Bytes.Received; got > 8_000_100 {
		t.Errorf("received %d bytes for two versions of 4 MB", got)
	}
}

func TestDataFlowsAtOnceWithManyFiles(t *testing.T) {
	r := newRoad(t, 5)
	all := r.PublishMany(5000, 600)
	a, b := r.car("*").load(all), r.car("*")
	r.Path = sim.Between(a.Device, b.Device, clean)
	t.Log(r.within(500*time.Millisecond, "a first file", func() bool { return b.Report().Bytes.Received > uint64(len(all[0].Content)) }))
	t.Log(r.within(5*time.Second, "all", b.has(all)))
}

func TestIdenticalFilesAllArrive(t *testing.T) {
	r := newRoad(t, 6)
	files, sea := map[string][]byte{}, r.RandomBytes(5000)
	for i := range 300 {
		files[fmt.Sprint("sea/", i)] = sea
	}
	all := r.Publish(0, files)
	a, b := r.car("*").load(all), r.car("*")
	r.Path = sim.Between(a.Device, b.Device, sim.Path{Rate: sim.FullRate, Loss: 0.1})
	t.Log(r.within(time.Second, "sync", b.has(all)))
}

func TestUrgentFileOvertakes(t *testing.T) {
	r := newRoad(t, 7)
	big := r.PublishOne("map", 20_000_000)
	a, b := r.car("*").load(big), r.car("*")
	r.Path = sim.Everywhere(clean)
	r.Run(time.Second)
	urgent := r.Publish(9, map[string][]byte{"closure": r.RandomBytes(100_000)})
	a.load(urgent)
	t.Log(r.within(500*time.Millisecond, "the urgent file", b.has(urgent)))
	r.within(5*time.Second, "the map", b.has(big[1:]))
}

func TestVersionReplacedInMidTransfer(t *testing.T) {
	r := newRoad(t, 8)
	v1, v2 := r.PublishOne("map", 5_000_000), r.PublishOne("map", 1_000_000)
	a, b := r.car("*").load(v1), r.car("*")
	r.Path = sim.Everywhere(clean)
	r.Run(400 * time.Millisecond)
	a.load(v2)
	r.within(time.Second, "version 2", b.has(v2))
	r.Run(2 * time.Second)
	if left := must.Get(os.ReadDir(filepath.Join(b.dir, "incoming"))); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
}

func TestEitherSideMayRestartInMidContact(t *testing.T) {
	for seed := range uint64(8) {
		r := newRoad(t, seed)
		file := r.PublishOne("map", 3_000_000)
		cars := []*car{r.car("*").load(file), r.car("*")}
		r.Path = sim.Everywhere(sim.Path{Rate: sim.FullRate, Loss: 0.1})
		r.Run(300 * time.Millisecond)
		cars[seed%2].restart()
		r.within(1200*time.Millisecond, fmt.Sprint("seed ", seed), cars[1].has(file))
	}
}

// A card may claim a frame size that it then does not pass.
func TestLargeFramesThatVanish(t *testing.T) {
	r := newRoad(t, 9)
	base, update := r.PublishMany(1200, 10), r.PublishOne("tiles/0/0", 4_000_000)
	a, b := r.car("*").load(base, update), r.car("*").load(base)
	r.Path = func(_, _ *sim.Device, size int) sim.Path {
		if size > rawlink.MinFrame {
			return sim.Path{Rate: sim.FullRate, Loss: 1}
		}
		return clean
	}
	t.Log(r.within(3*time.Second, "sync", b.has(update)), a.Report().Bytes)
}

func TestEmptyContactsWriteNothing(t *testing.T) {
	r := newRoad(t, 10)
	all := r.Publish(0, map[string][]byte{"uk/a": {1}, "uk/b": {2}, "fr/a": {3}})
	a, b := r.car("*").load(all), r.car("maps/uk")
	r.Path = sim.Everywhere(clean)
	r.Run(3 * time.Second)
	before := listing(t, a.dir) + listing(t, b.dir)
	for range 1000 {
		r.Path = nil
		r.Run(2200 * time.Millisecond)
		r.Path = sim.Everywhere(clean)
		r.Run(300 * time.Millisecond)
	}
	if got := b.Report().Counters.Contacts; got != 1001 {
		t.Errorf("%d contacts", got)
	}
	if after := listing(t, a.dir) + listing(t, b.dir); after != before {
		t.Errorf("the stores changed from\n%s\nto\n%s", before, after)
	}
}

func listing(t *testing.T, dir string) (s string) {
	must.NoError(t, filepath.WalkDir(dir, func(path string, d fs.DirEntry, err error) error {
		if err == nil {
			info := must.Get(d.Info())
			s += fmt.Sprintln(path, info.Size(), info.ModTime())
		}
		return err
	}))
	return s
}

func TestSameSeedSameRun(t *testing.T) {
	run := func() traffic {
		r := newRoad(t, 11)
		all := r.PublishMany(200, 9000)
		r.car("*").load(all)
		b, c := r.car("*"), r.car("maps/tiles/1")
		r.Path = sim.Everywhere(rough)
		air := watch(r.World)
		r.within(5*time.Second, "sync", b.has(all), c.has(all[101:]))
		return *air
	}
	if first, second := run(), run(); first != second {
		t.Error("two runs put different frames on the air")
	}
}

func TestStalledDiskDoesNotStallTheRadio(t *testing.T) {
	for _, side := range []string{"sender", "receiver"} {
		r := newRoad(t, 12)
		all := r.PublishMany(4, 10_000_000)
		cars := map[string]*car{"sender": r.car("*").load(all), "receiver": r.car("*")}
		r.Path = sim.Everywhere(clean)
		r.Run(time.Second)
		moved := func(stall time.Duration) uint64 {
			before := cars["receiver"].Report().Bytes.Received
			cars[side].Stall(stall)
			r.Run(700 * time.Millisecond)
			return cars["receiver"].Report().Bytes.Received - before
		}
		steady := moved(0)
		for range 9 { // across the ends of files too
			if got := moved(500 * time.Millisecond); got < steady*99/100 {
				t.Errorf("at %s: %d bytes while the %s's disk stalled, and %d otherwise", r.Now(), got, side, steady)
			}
		}
	}
}

func TestFirstFileDoesNotWaitForACommit(t *testing.T) {
	r := newRoad(t, 13)
	all := r.PublishMany(300, 10)
	r.car("*").load(all)
	b := r.car("*")
	b.CommitTime = time.Second
	r.Path = sim.Everywhere(clean)
	r.within(200*time.Millisecond, "a file's data", func() bool { return b.Report().Bytes.Received > uint64(len(all[0].Content)) })
	r.within(5*time.Second, "all", b.has(all))
}
