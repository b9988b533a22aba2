package node_test

import (
	"fmt"
	"testing"
	"time"

	"broadside/internal/node/sim"
	"broadside/internal/proto/wire"
	"broadside/internal/test/rig/fixture"
)

// A gathering is cars that have each been alone, and hold all that they want.
type gathering struct {
	*road
	base      []fixture.Version
	cars      []*car
	away      map[*sim.Device]bool
	discovery time.Duration // the airtime so far of beacons, hellos and rounds
}

// ownFiles is how many files a gathering's differing subscriptions are made of.
const ownFiles = 7

func newGathering(t testing.TB, count, common int, differ bool, loss float64) *gathering {
	g := &gathering{road: newRoad(t, 1), away: map[*sim.Device]bool{}}
	files := map[string][]byte{}
	for i := range common {
		files[fmt.Sprint("all/", i)] = []byte{}
	}
	for i := range ownFiles {
		files[fmt.Sprint("own/", i)] = []byte{}
	}
	g.base = g.Publish(0, files)
	for i := range count {
		if !differ {
			i = 0
		}
		g.cars = append(g.cars, g.member(i))
		g.Run(time.Millisecond)
	}
	g.Run(300 * time.Millisecond)
	g.Path = func(from, to *sim.Device, _ int) sim.Path {
		if g.away[from] || g.away[to] {
			return sim.Path{}
		}
		return sim.Path{Rate: sim.FullRate, Loss: loss}
	}
	g.Tap = g.count
	return g
}

// member makes a car that takes the common files, and the others by the bits of kind.
func (g *gathering) member(kind int, more ...string) *car {
	patterns, held := append(more, "maps/all"), g.base[:len(g.base)-ownFiles:len(g.base)-ownFiles]
	for i, v := range g.base[len(held):] {
		if kind>>i&1 == 1 {
			patterns, held = append(patterns, "maps/"+v.Cert.Name), append(held, v)
		}
	}
	c := g.car(patterns...).load(held)
	c.restart()
	return c
}

func (g *gathering) count(_ *sim.Device, frame []byte) {
	kind, rate := frame[wire.FrameHeader], float64(sim.FullRate)
	const contact, broadcastRate = wire.FrameHeader + wire.MessageHeader + 30, 12
	if kind == wire.Beacon && frame[contact]|frame[contact+1] == 0 {
		rate = broadcastRate
	}
	if kind == wire.Beacon || kind >= wire.Filters && kind <= wire.Reply {
		g.discovery += sim.Airtime(len(frame), rate)
	}
}

// share lets time pass, and returns the percentage that beacons and discovery took.
func (g *gathering) share(d time.Duration) float64 {
	before := g.discovery
	g.Run(d)
	return 100 * float64(g.discovery-before) / float64(d)
}

// apart keeps cars out of range for a moment, in which they notice what they hold.
func (g *gathering) apart(cars ...*car) {
	for _, c := range cars {
		g.away[c.Device] = true
	}
	g.Run(250 * time.Millisecond)
	clear(g.away)
}

// metAgain returns how many contacts have ended, though everyone is still there.
func (g *gathering) metAgain() (total int) {
	for _, c := range g.cars {
		total += int(c.Report().Counters.Contacts) - len(c.Node.Neighbours(g.Now()))
	}
	return total
}

// newcomer brings an update. It returns how long the first data took to leave, and
// the most that discovery took of any second until all had the update.
func (g *gathering) newcomer(name string, size int) (first, all time.Duration, worst float64) {
	update := g.PublishOne(name, size)
	c := g.member(0).load(update)
	g.apart(c)
	start, before := g.Now(), g.discovery
	first = g.within(2*time.Second, "data", func() bool { return c.Report().Bytes.Sent > 0 })
	g.Run(time.Second - first)
	worst = 100 * (g.discovery - before).Seconds()
	for _, c := range g.cars {
		for has := c.has(update); !has(); worst = max(worst, g.share(time.Second)) {
			if g.Now()-start > time.Minute {
				g.t.Fatal("the update has not spread")
			}
		}
	}
	all = g.Now() - start
	return first, all, max(worst, g.share(time.Second))
}

// passersBy returns how long two cars that come together take to exchange a file
// that nobody else wants.
func (g *gathering) passersBy() time.Duration {
	old := g.PublishOne("rare", 10)[1:] // without the catalogue, which would be news to everyone
	fresh := g.PublishOne("rare", 10)
	a, b := g.member(126, "maps/rare").load(old), g.member(127, "maps/rare").load(fresh)
	g.apart(a, b)
	return g.within(10*time.Second, "the rare file", a.has(fresh))
}

func below[T float64 | time.Duration](t *testing.T, what string, got, limit T) {
	t.Helper()
	t.Logf("%s: %v", what, got)
	if got >= limit {
		t.Errorf("%s: want under %v", what, limit)
	}
}

func TestCrowdThatIsAlike(t *testing.T) {
	g := newGathering(t, 100, 3, false, 0.1)
	below(t, "% of the first second", g.share(time.Second), 5)
	below(t, "% of the next five", g.share(5*time.Second), 5)
	if got := g.metAgain(); got > 0 {
		t.Errorf("%d peers were forgotten", got)
	}
	first, all, worst := g.newcomer("all/0", 20_000)
	t.Logf("all had the update within %s", all)
	below(t, "the newcomer's first data", first, 500*time.Millisecond)
	below(t, "% of the worst second after", worst, 30)
}

func TestCrowdThatDiffers(t *testing.T) {
	g := newGathering(t, 100, 3, true, 0.1)
	below(t, "% of the first second", g.share(time.Second), 20)
	below(t, "% of the next four", g.share(4*time.Second), 20)
	if got := g.metAgain(); got > 0 {
		t.Errorf("%d peers were forgotten", got)
	}
	below(t, "two passing cars' exchange", g.passersBy(), time.Second)
}

func TestCarThatLeavesACrowdBeaconsAsWhenAlone(t *testing.T) {
	g := newGathering(t, 20, 1, false, 0)
	g.Run(5 * time.Second)
	leaver, beacons := g.cars[0], 0
	g.away[leaver.Device] = true
	g.Run(2500 * time.Millisecond)
	g.Tap = func(from *sim.Device, frame []byte) {
		if from == leaver.Device {
			beacons++
		}
	}
	g.Run(3 * time.Second)
	if beacons < 27 || beacons > 33 {
		t.Errorf("%d frames in 3 s, want a beacon every 100 ms", beacons)
	}
	g.Run(8 * time.Second)
	if len(leaver.Node.Neighbours(g.Now())) > 0 {
		t.Error("the crowd has not been forgotten")
	}
}

func BenchmarkCrowd(b *testing.B) {
	for _, count := range []int{20, 100} {
		for _, files := range []int{3, 1200} {
			for _, differ := range []bool{false, true} {
				b.Run(fmt.Sprintf("%d/%d/differ=%t", count, files, differ), func(b *testing.B) {
					for b.Loop() {
						g := newGathering(b, count, files, differ, 0.1)
						b.ReportMetric(g.share(time.Second), "%first-second")
						b.ReportMetric(g.share(4*time.Second), "%next-four")
						g.Run(30 * time.Second)
						b.ReportMetric(g.share(10*time.Second), "%steady")
						b.ReportMetric(float64(g.metAgain()), "met-again")
						if differ {
							b.ReportMetric(g.passersBy().Seconds()*1000, "ms-passers-by")
							continue
						}
						first, all, worst := g.newcomer("all/new", 100_000)
						b.ReportMetric(first.Seconds()*1000, "ms-newcomer")
						b.ReportMetric(all.Seconds(), "s-spread")
						b.ReportMetric(worst, "%worst-second")
					}
					b.ReportMetric(0, "ns/op")
				})
			}
		}
	}
}
