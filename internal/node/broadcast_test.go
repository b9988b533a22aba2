package node_test

// These tests have one sender, and several neighbours that want the same files.

import (
	"testing"
	"time"

	"broadside/internal/node/sim"
	"broadside/internal/proto/wire"
	"broadside/internal/test/rig/fixture"
)

// A oneToMany has one sender and several receivers of the same files, all in range of each other.
type oneToMany struct {
	*world
	files     []fixture.Version
	size      int // the total size of the files, in bytes
	sender    *car
	receivers []*car
	// paths has the path between each receiver and the sender. Between two receivers, the path
	// with the lower rate applies.
	paths   map[*sim.Device]sim.Path
	traffic *trafficCounts
}

func newOneToMany(t testing.TB, seed uint64, receivers, count, size int, path sim.Path) *oneToMany {
	s := &oneToMany{world: newWorld(t, seed), size: count * size, paths: map[*sim.Device]sim.Path{}}
	s.files = s.PublishMany(count, size)
	s.traffic = countTraffic(s.World)
	s.sender = s.addCar("*").install(s.files)
	for range receivers {
		c := s.addCar("*")
		s.receivers = append(s.receivers, c)
		s.paths[c.Device] = path
	}
	s.Path = func(from, to *sim.Device, size int) sim.Path {
		path := s.paths[to]
		if to == s.sender.Device || from != s.sender.Device && s.paths[from].Rate < s.paths[to].Rate {
			path = s.paths[from]
		}
		if size < 100 {
			path.BroadcastLoss = 0 // Beacons must get through, or there would be no contact.
		}
		return path
	}
	return s
}

// waitForFiles runs until the receivers have all the files. It returns the time since the
// world began.
func (s *oneToMany) waitForFiles(receivers ...*car) time.Duration {
	s.t.Helper()
	for _, c := range receivers {
		s.waitFor(time.Minute, "all the files on "+c.Addr.String(), c.has(s.files))
	}
	return s.Now()
}

// copies returns the bytes that all cars have sent, divided by the size of the files. If kinds
// are given, only frames of those kinds count.
func (s *oneToMany) copies(kinds ...int) float64 {
	return float64(s.traffic.totalBytes(kinds...)) / float64(s.size)
}

func (s *oneToMany) expectCopies(what string, least, most float64, kinds ...int) {
	s.t.Helper()
	if got := s.copies(kinds...); got < least || got > most {
		s.t.Errorf("%s: %.3f times the files, want %g to %g", what, got, least, most)
	} else {
		s.t.Logf("%s: %.3f times the files, in %s", what, got, s.Now())
	}
}

func useSmallFrames(cars ...*car) {
	for _, c := range cars {
		c.MaxFrame = wire.SmallFrame
		c.restart()
	}
}

func TestOneBroadcastCopyServesEightLossyNeighbours(t *testing.T) {
	for _, withSmallFrames := range []int{0, 3} {
		s := newOneToMany(t, 1, 8, 1, 3_000_000, lossy)
		useSmallFrames(s.receivers[:withSmallFrames]...)
		s.waitForFiles(s.receivers...)
		s.expectCopies("on the air", 1, 1.5)
		s.expectCopies("coded", 0.08, 0.25, wire.Coded)
	}
}

func TestBroadcastOnlyWhereItCostsLess(t *testing.T) {
	for _, c := range []struct {
		receivers                  int
		unicastRate, broadcastRate float64
		wantBroadcast              bool
	}{
		{3, 54, 12, false},
		{4, 54, 12, true},
		{8, 54, 1, false},
		{2, 54, 54, true},
		{2, 12, 12, true},
		{1, 6, 54, false},
	} {
		s := newOneToMany(t, 1, c.receivers, 1, 600_000, sim.Path{Rate: c.unicastRate})
		s.sender.BroadcastRate = c.broadcastRate
		s.waitForFiles(s.receivers...)
		if got := s.copies(wire.BroadcastData, wire.Coded); c.wantBroadcast && got < 0.7 || !c.wantBroadcast && got > 0 {
			t.Errorf("%+v: %.2f of the file was broadcast", c, got)
		}
	}
}

func TestWeakNeighbourDoesNotHoldUpTheOthers(t *testing.T) {
	// The wait for a beacon, and a slow peer's discovery, each cost some tenths of a second. The
	// file is large enough that these do not decide the result.
	const size, seeds = 6_000_000, 2
	var usual time.Duration
	for seed := range uint64(seeds) {
		withoutWeak := newOneToMany(t, seed+1, 5, 1, size, lossy)
		usual += withoutWeak.waitForFiles(withoutWeak.receivers...)
	}
	for name, path := range map[string]sim.Path{
		"lossy": {Rate: sim.FullRate, Loss: 0.7}, "fair": {Rate: sim.FullRate, Loss: 0.4},
		"slow": {Rate: 2, BroadcastLoss: 0.8}, "unable to hear broadcasts": {Rate: sim.FullRate, BroadcastLoss: 1},
	} {
		var took time.Duration
		for seed := range uint64(seeds) {
			s := newOneToMany(t, seed+1, 6, 1, size, lossy)
			s.paths[s.receivers[0].Device] = sim.Path{}
			s.Run(300 * time.Millisecond)
			s.paths[s.receivers[0].Device] = path
			took += s.waitForFiles(s.receivers[1:]...)
			s.waitForFiles(s.receivers[0])
		}
		// The weak neighbour is due a sixth of the airtime, and its orders take a little more.
		if took > usual*135/100 {
			t.Errorf("beside one that is %s the others took %s, and without it %s", name, took, usual)
		}
		t.Logf("%s: %s, against %s", name, took, usual)
	}
}

func TestBroadcastWithLateStalledAndDepartingNeighbours(t *testing.T) {
	s := newOneToMany(t, 1, 8, 1, 3_000_000, lossy)
	late, leaver, stalled := s.receivers[0], s.receivers[1], s.receivers[2]
	s.paths[late.Device] = sim.Path{}
	s.Run(500 * time.Millisecond)
	s.paths[late.Device] = lossy
	stalled.Stall(time.Second)
	s.Run(500 * time.Millisecond)
	s.paths[leaver.Device] = sim.Path{}
	s.waitForFiles(s.receivers[2:]...)
	s.waitForFiles(late)
	// The blocks that the late and the stalled receiver have missed are sent to them alone.
	s.expectCopies("on the air", 1, 2)
}

func TestCorruptBroadcastsEndNoDownload(t *testing.T) {
	s := newOneToMany(t, 1, 5, 1, 600_000, clean)
	s.tamper(s.sender, flipLastBit, wire.BroadcastData, wire.Coded)
	took := s.waitForFiles(s.receivers...)
	if took > 1500*time.Millisecond {
		t.Errorf("falling back to unicast took until %s", took)
	}
	for _, c := range s.receivers {
		counters := c.Report().Counters
		if counters.Dropped["stalled_transfer"] > 0 || counters.Refused["altered_block"] == 0 {
			t.Errorf("%s counted %+v", c.Addr, counters)
		}
	}
}

func TestBroadcastThatWasNotOrderedCostsNothing(t *testing.T) {
	s := newOneToMany(t, 1, 4, 1, 600_000, clean)
	bystander := s.addCar("other")
	var frame []byte
	s.Tap = func(_ *sim.Device, sent []byte) {
		if sent[wire.FrameHeader] == wire.BroadcastData {
			frame = append(frame[:0], sent...)
		}
	}
	s.paths[bystander.Device] = clean
	s.waitForFiles(s.receivers...)
	before := bystander.Report().Counters
	for _, from := range []*sim.Device{s.sender.Device, s.Add()} {
		allocs := testing.AllocsPerRun(100, func() { bystander.Node.Receive(s.Now(), from.Addr, frame) })
		if allocs > 0 {
			t.Errorf("a frame from %s takes %g allocations", from.Addr, allocs)
		}
	}
	if after := bystander.Report().Counters; after.Contacts != before.Contacts || after.Dropped["foreign_frame"] > 0 {
		t.Errorf("the counters went from %+v to %+v", before, after)
	}
}

func BenchmarkOneToMany(b *testing.B) {
	for _, c := range []struct {
		name                   string
		receivers, count, size int
		loss                   float64
		setUp                  func(s *oneToMany)
	}{
		{"8/12Mbit", 8, 1, 10_000_000, 0.1, nil},
		{"8/unicast", 8, 1, 10_000_000, 0.1, func(s *oneToMany) { s.sender.BroadcastRate = 1 }},
		{"8/24Mbit", 8, 1, 10_000_000, 0.1, func(s *oneToMany) { s.sender.BroadcastRate = 24 }},
		{"8/mtu1500", 8, 1, 10_000_000, 0.1, func(s *oneToMany) { useSmallFrames(s.receivers[:4]...) }},
		{"8/loss0", 8, 1, 10_000_000, 0, nil},
		{"8/loss30", 8, 1, 10_000_000, 0.3, nil},
		{"8/10files", 8, 10, 1_000_000, 0.1, nil},
		{"8/500files", 8, 500, 20_000, 0.1, nil},
		{"3", 3, 1, 10_000_000, 0.1, nil},
		{"4", 4, 1, 10_000_000, 0.1, nil},
		{"5", 5, 1, 10_000_000, 0.1, nil},
		{"20", 20, 1, 10_000_000, 0.1, nil},
	} {
		b.Run(c.name, func(b *testing.B) {
			var took, copies, coded, unicast, orders float64
			for seed := uint64(1); b.Loop(); seed++ {
				s := newOneToMany(b, seed, c.receivers, c.count, c.size, sim.Path{Rate: sim.FullRate, Loss: c.loss})
				if c.setUp != nil {
					c.setUp(s)
				}
				took += s.waitForFiles(s.receivers...).Seconds()
				copies += s.copies()
				coded += s.copies(wire.Coded)
				unicast += s.copies(wire.Data, wire.LastData)
				orders += s.copies(wire.Want)
			}
			b.ReportMetric(0, "ns/op")
			for unit, total := range map[string]float64{"s": took, "copies": copies, "coded": coded, "unicast": unicast, "orders": orders} {
				b.ReportMetric(total/float64(b.N), unit)
			}
		})
	}
}
