package node_test

// These tests check ordinary sync between honest cars.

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
	const (
		block    = certs.BlockSize
		slice    = block / 3
		treeNode = 138 * block // the content that one node of the hash tree covers
	)
	for i, c := range []struct {
		name                       string
		path                       sim.Path
		senderFrame, receiverFrame int
	}{
		{"clean", clean, 2304, 2304},
		{"rough", rough, 2304, 2304},
		{"rough to a small MTU", rough, 2304, 1500},
		{"rough from a small MTU", rough, 1500, 2304},
		{"slow", sim.Path{Rate: 2, Loss: 0.1}, 2304, 2304},
		{"very rough", sim.Path{Rate: 54, Loss: 0.7, Duplicate: 0.2, Reorder: 0.2}, 2304, 2304},
	} {
		t.Run(c.name, func(t *testing.T) {
			w := newWorld(t, uint64(i))
			files := map[string][]byte{"empty": {}}
			total := 0
			for _, edge := range []int{2, slice, 2 * slice, block, 2 * block, treeNode, wire.Window * block} {
				for size := edge - 1; size <= edge+1; size++ {
					files[fmt.Sprint("size/", size)] = w.RandomBytes(size)
					total += size
				}
			}
			all := w.Publish(0, files)
			sender := w.addCar("*").install(all)
			receiver := w.addCar("*")
			sender.MaxFrame, receiver.MaxFrame = c.senderFrame, c.receiverFrame
			sender.restart()
			receiver.restart()
			w.connectAll(c.path)
			took := w.waitFor(time.Minute, "sync", receiver.has(all))
			report := receiver.Report()
			t.Log(took, report.Bytes)
			if want := uint64(total + len(all[0].Content)); report.Bytes.Received != want {
				t.Errorf("received %d bytes, want exactly %d", report.Bytes.Received, want)
			}
			if got := report.Counters.SignaturesChecked; got != 2 {
				t.Errorf("%d signatures checked, want one record and one batch", got)
			}
			if got := report.Peers.Peers[0].FrameSize; got != min(c.senderFrame, c.receiverFrame) {
				t.Errorf("agreed on frames of %d", got)
			}
		})
	}
}

func TestEachSideGetsWhatItSubscribedTo(t *testing.T) {
	for seed := range uint64(10) {
		w := newWorld(t, seed)
		old := w.Publish(0, map[string][]byte{"uk/roads": w.RandomBytes(9000), "uk/fuel": w.RandomBytes(500), "fr/roads": w.RandomBytes(700)})
		roads := w.PublishOne("uk/roads", 400_000)
		fuel := w.PublishOne("uk/fuel", 300_000)
		added := w.PublishOne("uk/new", 100)
		a := w.addCar("*").install(old, roads, added)
		b := w.addCar("maps/uk").install(old[:1], old[2:], fuel)
		w.connectAll(rough)
		w.waitFor(3*time.Second, "sync", a.has(fuel, roads), b.has(fuel, roads, added))
		w.Run(time.Second)
		if _, err := os.Stat(b.path("fr")); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("a folder that was not subscribed to: %v", err)
		}
		if got := b.Report().Count(); got != (status.FileCounts{Total: 3, Complete: 3, Bytes: 700_100}) {
			t.Errorf("files: %+v", got)
		}
	}
}

func TestUpdateTravelsThroughAThirdDevice(t *testing.T) {
	w := newWorld(t, 1)
	v1, v2 := w.PublishOne("cameras", 50_000), w.PublishOne("cameras", 60_000)
	a := w.addCar("*").install(v1, v2)
	b := w.addCar("*").install(v1)
	c := w.addCar("*").install(v1)
	// B and C first find that they have the same files. That must not stop C from getting what B
	// receives later.
	w.connect(b, c, clean)
	w.Run(time.Second)
	w.connectAllTo(b)
	w.waitFor(time.Second, "A to B to C", c.has(v2))
	if a.Report().Counters.Contacts != 1 {
		t.Error("A met C")
	}
}

func TestCrowdConverges(t *testing.T) {
	w := newWorld(t, 2)
	base := w.PublishMany(40, 3000)
	var cars []*car
	var updates [][]fixture.Version
	for i := range 8 {
		updates = append(updates, w.PublishOne(fmt.Sprint("tiles/0/", i), 200_000))
		cars = append(cars, w.addCar("*").install(base, updates[i]))
	}
	cars = append(cars, w.addCar("*"))
	w.connectAll(rough)
	var all []func() bool
	for _, c := range cars {
		all = append(all, c.has(updates...))
	}
	traffic := countTraffic(w.World)
	t.Log(w.waitFor(7*time.Second, "sync", all...))
	// Each sender gets only a small fraction of the channel. A receiver must not take the gaps for
	// silence and repeat its order.
	if wants, data := traffic.frames[wire.Want], traffic.frames[wire.Data]; wants > data/5 {
		t.Errorf("%d orders for %d frames of data", wants, data)
	}

	w.Run(3 * time.Second)
	traffic = countTraffic(w.World)
	w.Run(time.Minute)
	if other := traffic.totalFrames() - traffic.frames[wire.Beacon]; other > 0 {
		t.Errorf("%d frames besides beacons once all are alike", other)
	}
}

func TestResumeFromAnotherPeer(t *testing.T) {
	const size = 12_000_000
	w := newWorld(t, 3)
	file := w.PublishOne("map", size)
	firstSender := w.addCar("*").install(file)
	receiver := w.addCar("*")
	secondSender := w.addCar("*").install(file)
	secondSender.MaxFrame = rawlink.MinFrame
	secondSender.restart()
	w.connect(firstSender, receiver, sim.Path{Rate: sim.FullRate, Loss: 0.3})
	w.waitFor(5*time.Second, "half", func() bool { return receiver.Report().Bytes.Received > size/2 })
	w.Path = nil
	w.Run(wire.PeerTimeout + 200*time.Millisecond)
	afterCut := receiver.Report()
	if len(afterCut.Peers.Peers) != 0 || len(afterCut.Peers.Recent) != 1 {
		t.Errorf("after the timeout: %+v", afterCut.Peers)
	}
	if f := afterCut.Files()[0]; f.State != status.Partial || f.Progress < 0.5 || f.Progress > 0.51 {
		t.Errorf("after the cut: %+v", f)
	}
	receiver.restart()
	w.connect(secondSender, receiver, clean)
	w.waitFor(5*time.Second, "the rest", receiver.has(file))
	if twice := afterCut.Bytes.Received + secondSender.Report().Bytes.Sent - size; twice > size/100 {
		t.Errorf("%d bytes more than the file", twice)
	}
}

func TestNearlyWholeVersionIsKeptWhenANewerOneBegins(t *testing.T) {
	w := newWorld(t, 4)
	v1, v2 := w.PublishOne("map", 4_000_000), w.PublishOne("map", 4_000_000)
	hasV1 := w.addCar("*").install(v1)
	hasV2 := w.addCar("*").install(v1, v2)
	receiver := w.addCar("*")
	meet := func(other *car, bytes uint64) {
		w.connect(other, receiver, clean)
		w.waitFor(2*time.Second, "a part", func() bool { return receiver.Report().Bytes.Received > bytes })
		w.Path = nil
		w.Run(3 * time.Second)
	}
	meet(hasV1, 3_600_000)
	meet(hasV2, 3_700_000)
	w.connect(hasV1, receiver, clean)
	w.waitFor(300*time.Millisecond, "the last tenth of version 1", receiver.has(v1))
	w.connect(hasV2, receiver, clean)
	w.waitFor(2*time.Second, "version 2", receiver.has(v2))
	if got := receiver.Report().Bytes.Received; got > 8_000_100 {
		t.Errorf("received %d bytes for two versions of 4 MB", got)
	}
}

func TestDataFlowsAtOnceWithManyFiles(t *testing.T) {
	w := newWorld(t, 5)
	all := w.PublishMany(5000, 600)
	sender := w.addCar("*").install(all)
	receiver := w.addCar("*")
	w.connect(sender, receiver, clean)
	t.Log(w.waitFor(500*time.Millisecond, "a first file", func() bool { return receiver.Report().Bytes.Received > uint64(len(all[0].Content)) }))
	t.Log(w.waitFor(5*time.Second, "all", receiver.has(all)))
}

func TestIdenticalFilesAllArrive(t *testing.T) {
	w := newWorld(t, 6)
	files := map[string][]byte{}
	seaTile := w.RandomBytes(5000)
	for i := range 300 {
		files[fmt.Sprint("sea/", i)] = seaTile
	}
	all := w.Publish(0, files)
	sender := w.addCar("*").install(all)
	receiver := w.addCar("*")
	w.connect(sender, receiver, lossy)
	t.Log(w.waitFor(time.Second, "sync", receiver.has(all)))
}

func TestUrgentFileOvertakesALargeTransfer(t *testing.T) {
	w := newWorld(t, 7)
	big := w.PublishOne("map", 20_000_000)
	sender := w.addCar("*").install(big)
	receiver := w.addCar("*")
	w.connectAll(clean)
	w.Run(time.Second)
	urgent := w.Publish(9, map[string][]byte{"closure": w.RandomBytes(100_000)})
	sender.install(urgent)
	t.Log(w.waitFor(500*time.Millisecond, "the urgent file", receiver.has(urgent)))
	w.waitFor(5*time.Second, "the map", receiver.has(big[1:]))
}

func TestVersionReplacedInMidTransfer(t *testing.T) {
	w := newWorld(t, 8)
	v1, v2 := w.PublishOne("map", 5_000_000), w.PublishOne("map", 1_000_000)
	sender := w.addCar("*").install(v1)
	receiver := w.addCar("*")
	w.connectAll(clean)
	w.Run(400 * time.Millisecond)
	sender.install(v2)
	w.waitFor(time.Second, "version 2", receiver.has(v2))
	w.Run(2 * time.Second)
	if left := must.Get(os.ReadDir(filepath.Join(receiver.dir, "incoming"))); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
}

func TestEitherSideMayRestartInMidContact(t *testing.T) {
	for seed := range uint64(8) {
		w := newWorld(t, seed)
		file := w.PublishOne("map", 3_000_000)
		cars := []*car{w.addCar("*").install(file), w.addCar("*")}
		w.connectAll(lossy)
		w.Run(300 * time.Millisecond)
		cars[seed%2].restart()
		w.waitFor(1200*time.Millisecond, fmt.Sprint("seed ", seed), cars[1].has(file))
	}
}

// A card may claim to support large frames, and then lose every one of them.
func TestSyncWorksWhenAllLargeFramesAreLost(t *testing.T) {
	w := newWorld(t, 9)
	base := w.PublishMany(1200, 10)
	update := w.PublishOne("tiles/0/0", 4_000_000)
	sender := w.addCar("*").install(base, update)
	receiver := w.addCar("*").install(base)
	w.Path = func(_, _ *sim.Device, size int) sim.Path {
		if size > rawlink.MinFrame {
			return sim.Path{Rate: sim.FullRate, Loss: 1}
		}
		return clean
	}
	t.Log(w.waitFor(3*time.Second, "sync", receiver.has(update)), sender.Report().Bytes)
}

func TestEmptyContactsWriteNothing(t *testing.T) {
	w := newWorld(t, 10)
	all := w.Publish(0, map[string][]byte{"uk/a": {1}, "uk/b": {2}, "fr/a": {3}})
	a := w.addCar("*").install(all)
	b := w.addCar("maps/uk")
	w.connectAll(clean)
	w.Run(3 * time.Second)
	before := listFolder(t, a.dir) + listFolder(t, b.dir)
	for range 1000 {
		w.Path = nil
		w.Run(2200 * time.Millisecond)
		w.connectAll(clean)
		w.Run(300 * time.Millisecond)
	}
	if got := b.Report().Counters.Contacts; got != 1001 {
		t.Errorf("%d contacts", got)
	}
	if after := listFolder(t, a.dir) + listFolder(t, b.dir); after != before {
		t.Errorf("the stores changed from\n%s\nto\n%s", before, after)
	}
}

func TestSameSeedSameRun(t *testing.T) {
	run := func() trafficCounts {
		w := newWorld(t, 11)
		all := w.PublishMany(200, 9000)
		w.addCar("*").install(all)
		b := w.addCar("*")
		c := w.addCar("maps/tiles/1")
		w.connectAll(rough)
		traffic := countTraffic(w.World)
		w.waitFor(5*time.Second, "sync", b.has(all), c.has(all[101:]))
		return *traffic
	}
	first, second := run(), run()
	if first != second {
		t.Error("two runs put different frames on the air")
	}
}

func TestStalledDiskDoesNotStallTheRadio(t *testing.T) {
	for _, side := range []string{"sender", "receiver"} {
		w := newWorld(t, 12)
		all := w.PublishMany(4, 10_000_000)
		cars := map[string]*car{"sender": w.addCar("*").install(all), "receiver": w.addCar("*")}
		w.connectAll(clean)
		w.Run(time.Second)
		moved := func(stall time.Duration) uint64 {
			before := cars["receiver"].Report().Bytes.Received
			cars[side].Stall(stall)
			w.Run(700 * time.Millisecond)
			return cars["receiver"].Report().Bytes.Received - before
		}
		steady := moved(0)
		// Nine stalls take long enough that some fall where one file ends and the next begins.
		for range 9 {
			got := moved(500 * time.Millisecond)
			if got < steady*99/100 {
				t.Errorf("at %s: %d bytes while the %s's disk stalled, and %d otherwise", w.Now(), got, side, steady)
			}
		}
	}
}

func TestFirstFileDoesNotWaitForACommit(t *testing.T) {
	w := newWorld(t, 13)
	all := w.PublishMany(300, 10)
	w.addCar("*").install(all)
	receiver := w.addCar("*")
	receiver.CommitTime = time.Second
	w.connectAll(clean)
	w.waitFor(200*time.Millisecond, "a file's data", func() bool { return receiver.Report().Bytes.Received > uint64(len(all[0].Content)) })
	w.waitFor(5*time.Second, "all", receiver.has(all))
}
