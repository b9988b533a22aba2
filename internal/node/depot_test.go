package node_test

// These tests have one giver and several neighbours that want the same files.

import (
	"testing"
	"time"

	"broadside/internal/node/sim"
	"broadside/internal/proto/wire"
	"broadside/internal/test/rig/fixture"
)

var lossy = sim.Path{Rate: sim.FullRate, Loss: 0.1}

// A depot has everyone in range of everyone, once it is opened.
type depot struct {
	*road
	files  []fixture.Version
	size   int
	giver  *car
	takers []*car
	paths  map[*sim.Device]sim.Path // to and from a taker
	air    *traffic
}

func newDepot(t testing.TB, seed uint64, takers, count, size int, path sim.Path) *depot {
	d := &depot{road: newRoad(t, seed), size: count * size, paths: map[*sim.Device]sim.Path{}}
	d.files, d.air = d.PublishMany(count, size), watch(d.World)
	d.giver = d.car("*").load(d.files)
	for range takers {
		c := d.car("*")
		d.takers, d.paths[c.Device] = append(d.takers, c), path
	}
	d.Path = func(from, to *sim.Device, size int) sim.Path {
		path := d.paths[to]
		if to == d.giver.Device || from != d.giver.Device && d.paths[from].Rate < d.paths[to].Rate {
			path = d.paths[from]
		}
		if size < 100 {
			path.BroadcastLoss = 0 // beacons must pass for there to be a contact
		}
		return path
	}
	return d
}

// fill returns the time, since the start, by which the takers have all the files.
func (d *depot) fill(takers ...*car) time.Duration {
	d.t.Helper()
	for _, c := range takers {
		d.within(time.Minute, "filling "+c.Addr.String(), c.has(d.files))
	}
	return d.Now()
}

// copies returns all the bytes on the air, from anyone, in sizes of the files.
func (d *depot) copies(kinds ...int) float64 {
	return float64(sum(&d.air.bytes, kinds...)) / float64(d.size)
}

func (d *depot) shrinkFrames(cars ...*car) {
	for _, c := range cars {
		c.MaxFrame = wire.SmallFrame
		c.restart()
	}
}

func (d *depot) expectCopies(what string, least, most float64, kinds ...int) {
	d.t.Helper()
	if got := d.copies(kinds...); got < least || got > most {
		d.t.Errorf("%s: %.3f times the files, want %g to %g", what, got, least, most)
	} else {
		d.t.Logf("%s: %.3f times the files, in %s", what, got, d.Now())
	}
}

func TestEightLossyNeighboursShareOneCopy(t *testing.T) {
	for _, small := range []int{0, 3} {
		d := newDepot(t, 1, 8, 1, 3_000_000, lossy)
		d.shrinkFrames(d.takers[:small]...)
		d.fill(d.takers...)
		d.expectCopies("on the air", 1, 1.5)
		d.expectCopies("coded", 0.08, 0.25, wire.Coded)
	}
}

func TestBroadcastOnlyWhereItCostsLess(t *testing.T) {
	for _, c := range []struct {
		takers             int
		unicast, broadcast float64
		shared             bool
	}{{3, 54, 12, false}, {4, 54, 12, true}, {8, 54, 1, false}, {2, 54, 54, true}, {2, 12, 12, true}, {1, 6, 54, false}} {
		d := newDepot(t, 1, c.takers, 1, 600_000, sim.Path{Rate: c.unicast})
		d.giver.BroadcastRate = c.broadcast
		d.fill(d.takers...)
		if got := d.copies(wire.BroadcastData, wire.Coded); c.shared && got < 0.7 || !c.shared && got > 0 {
			t.Errorf("%+v: %.2f of the file was broadcast", c, got)
		}
	}
}

func TestWeakNeighbourHoldsNobodyBack(t *testing.T) {
	// Long enough that neither the phase of the beacons nor a slow peer's discovery,
	// which each cost some tenths of a second, decides it.
	const size, seeds = 6_000_000, 2
	var usual time.Duration
	for seed := range uint64(seeds) {
		alone := newDepot(t, seed+1, 5, 1, size, lossy)
		usual += alone.fill(alone.takers...)
	}
	for name, path := range map[string]sim.Path{
		"lossy": {Rate: sim.FullRate, Loss: 0.7}, "fair": {Rate: sim.FullRate, Loss: 0.4},
		"slow": {Rate: 2, BroadcastLoss: 0.8}, "deaf to broadcasts": {Rate: sim.FullRate, BroadcastLoss: 1},
	} {
		var took time.Duration
		for seed := range uint64(seeds) {
			d := newDepot(t, seed+1, 6, 1, size, lossy)
			d.paths[d.takers[0].Device] = sim.Path{}
			d.Run(300 * time.Millisecond)
			d.paths[d.takers[0].Device] = path
			took += d.fill(d.takers[1:]...)
			d.fill(d.takers[0])
		}
		// Its share is a sixth of the airtime, and its orders take a little more.
		if took > usual*135/100 {
			t.Errorf("beside one that is %s the others took %s, and without it %s", name, took, usual)
		}
		t.Logf("%s: %s, against %s", name, took, usual)
	}
}

func TestNeighboursComeLagAndGo(t *testing.T) {
	d := newDepot(t, 1, 8, 1, 3_000_000, lossy)
	late, leaver, laggard := d.takers[0], d.takers[1], d.takers[2]
	d.paths[late.Device] = sim.Path{}
	d.Run(500 * time.Millisecond)
	d.paths[late.Device] = lossy
	laggard.Stall(time.Second)
	d.Run(500 * time.Millisecond)
	d.paths[leaver.Device] = sim.Path{}
	d.fill(d.takers[2:]...)
	d.fill(late)
	// What the two have missed goes to them alone.
	d.expectCopies("on the air", 1, 2)
}

func TestSpoiltBroadcastsEndNoDownload(t *testing.T) {
	d := newDepot(t, 1, 5, 1, 600_000, clean)
	d.tamper(d.giver, flipLast, wire.BroadcastData, wire.Coded)
	if took := d.fill(d.takers...); took > 1500*time.Millisecond {
		t.Errorf("falling back to unicast took until %s", took)
	}
	for _, c := range d.takers {
		counters := c.Report().Counters
		if counters.Dropped["stalled_transfer"] > 0 || counters.Refused["altered_block"] == 0 {
			t.Errorf("%s counted %+v", c.Addr, counters)
		}
	}
}

func TestBroadcastThatWasNotOrderedCostsNothing(t *testing.T) {
	d := newDepot(t, 1, 4, 1, 600_000, clean)
	bystander := d.car("other")
	var frame []byte
	d.Tap = func(_ *sim.Device, sent []byte) {
		if sent[wire.FrameHeader] == wire.BroadcastData {
			frame = append(frame[:0], sent...)
		}
	}
	d.paths[bystander.Device] = clean
	d.fill(d.takers...)
	before := bystander.Report().Counters
	for _, from := range []*sim.Device{d.giver.Device, d.Add()} {
		if allocs := testing.AllocsPerRun(100, func() { bystander.Node.Receive(d.Now(), from.Addr, frame) }); allocs > 0 {
			t.Errorf("a frame from %s takes %g allocations", from.Addr, allocs)
		}
	}
	if after := bystander.Report().Counters; after.Contacts != before.Contacts || after.Dropped["foreign_frame"] > 0 {
		t.Errorf("the counters went from %+v to %+v", before, after)
	}
}

func BenchmarkDepot(b *testing.B) {
	for _, c := range []struct {
		name                string
		takers, count, size int
		loss                float64
		setUp               func(d *depot)
	}{
		{"8/12Mbit", 8, 1, 10_000_000, 0.1, nil},
		{"8/unicast", 8, 1, 10_000_000, 0.1, func(d *depot) { d.giver.BroadcastRate = 1 }},
		{"8/24Mbit", 8, 1, 10_000_000, 0.1, func(d *depot) { d.giver.BroadcastRate = 24 }},
		{"8/mtu1500", 8, 1, 10_000_000, 0.1, func(d *depot) { d.shrinkFrames(d.takers[:4]...) }},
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
			var took, copies, coded, alone, orders float64
			for seed := uint64(1); b.Loop(); seed++ {
				d := newDepot(b, seed, c.takers, c.count, c.size, sim.Path{Rate: sim.FullRate, Loss: c.loss})
				if c.setUp != nil {
					c.setUp(d)
				}
				took, copies = took+d.fill(d.takers...).Seconds(), copies+d.copies()
				coded, alone, orders = coded+d.copies(wire.Coded), alone+d.copies(wire.Data, wire.LastData), orders+d.copies(wire.Want)
			}
			b.ReportMetric(0, "ns/op")
			for unit, total := range map[string]float64{"s": took, "copies": copies, "coded": coded, "unicast": alone, "orders": orders} {
				b.ReportMetric(total/float64(b.N), unit)
			}
		})
	}
}
