package node_test

// These tests measure how much airtime discovery takes when many cars are in range of each other.

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"broadside/internal/node/sim"
	"broadside/internal/proto/wire"
	"broadside/internal/test/rig/fixture"
)

// A crowd is many cars that already hold all the files that they want, and that have just come
// into range of each other.
type crowd struct {
	*world
	// published has the catalogue, then the files that every car wants, then the optional files.
	published  []fixture.Version
	cars       []*car
	outOfRange map[*sim.Device]bool
	// discoveryAirtime is the total so far of beacons, hellos and rounds.
	discoveryAirtime time.Duration
}

// optionalFiles is how many files only some cars want. Seven files give 128 different sets of
// subscriptions.
const optionalFiles = 7

// newCrowd makes count cars that all want the same commonFiles files. If differ is set, each
// car also wants its own set of the optional files.
func newCrowd(t testing.TB, count, commonFiles int, differ bool, loss float64) *crowd {
	cr := &crowd{world: newWorld(t, 1), outOfRange: map[*sim.Device]bool{}}
	files := map[string][]byte{}
	for i := range commonFiles {
		files[fmt.Sprint("all/", i)] = []byte{}
	}
	for i := range optionalFiles {
		files[fmt.Sprint("own/", i)] = []byte{}
	}
	cr.published = cr.Publish(0, files)
	for i := range count {
		optional := 0
		if differ {
			optional = i
		}
		cr.cars = append(cr.cars, cr.addMember(optional))
		cr.Run(time.Millisecond)
	}
	cr.Run(300 * time.Millisecond)
	cr.Path = func(from, to *sim.Device, _ int) sim.Path {
		if cr.outOfRange[from] || cr.outOfRange[to] {
			return sim.Path{}
		}
		return sim.Path{Rate: sim.FullRate, Loss: loss}
	}
	cr.Tap = cr.countDiscovery
	return cr
}

// addMember makes a car that wants and holds the common files, and each optional file whose bit
// is set in optional. The car also subscribes to morePatterns.
func (cr *crowd) addMember(optional int, morePatterns ...string) *car {
	patterns := append(morePatterns, "maps/all")
	firstOptional := len(cr.published) - optionalFiles
	held := slices.Clone(cr.published[:firstOptional])
	for i, v := range cr.published[firstOptional:] {
		if optional>>i&1 == 1 {
			patterns = append(patterns, "maps/"+v.Cert.Name)
			held = append(held, v)
		}
	}
	c := cr.addCar(patterns...).install(held)
	c.restart()
	return c
}

// countDiscovery adds a frame to discoveryAirtime if it is a beacon, a hello or part of a round.
func (cr *crowd) countDiscovery(_ *sim.Device, frame []byte) {
	const broadcastRate = 12
	// A beacon has its contact number at this offset. That number is 0 in a broadcast.
	const contact = wire.FrameHeader + wire.MessageHeader + 30
	kind := frame[wire.FrameHeader]
	rate := float64(sim.FullRate)
	if kind == wire.Beacon && frame[contact]|frame[contact+1] == 0 {
		rate = broadcastRate
	}
	if kind == wire.Beacon || kind >= wire.Filters && kind <= wire.Reply {
		cr.discoveryAirtime += sim.Airtime(len(frame), rate)
	}
}

// measureDiscovery lets time pass, and returns the percentage of it that discovery took.
func (cr *crowd) measureDiscovery(d time.Duration) float64 {
	before := cr.discoveryAirtime
	cr.Run(d)
	return 100 * float64(cr.discoveryAirtime-before) / float64(d)
}

// isolateBriefly keeps cars out of range until their nodes have noticed what was just installed.
func (cr *crowd) isolateBriefly(cars ...*car) {
	for _, c := range cars {
		cr.outOfRange[c.Device] = true
	}
	cr.Run(250 * time.Millisecond)
	clear(cr.outOfRange)
}

// forgottenPeers returns how many contacts have ended. None should, as long as no car has left.
func (cr *crowd) forgottenPeers() (total int) {
	for _, c := range cr.cars {
		total += int(c.Report().Counters.Contacts) - len(c.Node.Neighbours(cr.Now()))
	}
	return total
}

// addNewcomer brings in a car that has an update. It returns the time until that car sent its
// first data, the time until all cars had the update, and the highest percentage of any second
// that discovery took, up to one second after that.
func (cr *crowd) addNewcomer(name string, size int) (firstData, allUpdated time.Duration, worstSecond float64) {
	update := cr.PublishOne(name, size)
	newcomer := cr.addMember(0).install(update)
	cr.isolateBriefly(newcomer)
	start := cr.Now()
	before := cr.discoveryAirtime
	firstData = cr.waitFor(2*time.Second, "data", func() bool { return newcomer.Report().Bytes.Sent > 0 })
	cr.Run(time.Second - firstData)
	worstSecond = 100 * (cr.discoveryAirtime - before).Seconds()
	for _, c := range cr.cars {
		updated := c.has(update)
		for !updated() {
			if cr.Now()-start > time.Minute {
				cr.t.Fatal("the update has not spread")
			}
			worstSecond = max(worstSecond, cr.measureDiscovery(time.Second))
		}
	}
	allUpdated = cr.Now() - start
	worstSecond = max(worstSecond, cr.measureDiscovery(time.Second))
	return firstData, allUpdated, worstSecond
}

// timePassingPair brings two more cars into the crowd at the same moment. It returns how long
// they take to transfer a file that no other car wants.
func (cr *crowd) timePassingPair() time.Duration {
	old := cr.PublishOne("rare", 10)[1:] // The new catalogue is left out, because every car would fetch it.
	fresh := cr.PublishOne("rare", 10)
	receiver := cr.addMember(126, "maps/rare").install(old)
	sender := cr.addMember(127, "maps/rare").install(fresh)
	cr.isolateBriefly(receiver, sender)
	return cr.waitFor(10*time.Second, "the rare file", receiver.has(fresh))
}

func TestCrowdWithTheSameSubscriptions(t *testing.T) {
	cr := newCrowd(t, 100, 3, false, 0.1)
	expectBelow(t, "% of the first second", cr.measureDiscovery(time.Second), 5)
	expectBelow(t, "% of the next five", cr.measureDiscovery(5*time.Second), 5)
	if got := cr.forgottenPeers(); got > 0 {
		t.Errorf("%d peers were forgotten", got)
	}
	firstData, allUpdated, worstSecond := cr.addNewcomer("all/0", 20_000)
	t.Logf("all had the update within %s", allUpdated)
	expectBelow(t, "the newcomer's first data", firstData, 500*time.Millisecond)
	expectBelow(t, "% of the worst second after", worstSecond, 30)
}

func TestCrowdWithDifferentSubscriptions(t *testing.T) {
	cr := newCrowd(t, 100, 3, true, 0.1)
	expectBelow(t, "% of the first second", cr.measureDiscovery(time.Second), 20)
	expectBelow(t, "% of the next four", cr.measureDiscovery(4*time.Second), 20)
	if got := cr.forgottenPeers(); got > 0 {
		t.Errorf("%d peers were forgotten", got)
	}
	expectBelow(t, "two passing cars' exchange", cr.timePassingPair(), time.Second)
}

func TestCarThatLeavesACrowdBeaconsAsWhenAlone(t *testing.T) {
	cr := newCrowd(t, 20, 1, false, 0)
	cr.Run(5 * time.Second)
	leaver := cr.cars[0]
	cr.outOfRange[leaver.Device] = true
	cr.Run(2500 * time.Millisecond)
	beacons := 0
	cr.Tap = func(from *sim.Device, frame []byte) {
		if from == leaver.Device {
			beacons++
		}
	}
	cr.Run(3 * time.Second)
	if beacons < 27 || beacons > 33 {
		t.Errorf("%d frames in 3 s, want a beacon every 100 ms", beacons)
	}
	cr.Run(8 * time.Second)
	if len(leaver.Node.Neighbours(cr.Now())) > 0 {
		t.Error("the crowd has not been forgotten")
	}
}

func BenchmarkCrowd(b *testing.B) {
	for _, count := range []int{20, 100} {
		for _, files := range []int{3, 1200} {
			for _, differ := range []bool{false, true} {
				b.Run(fmt.Sprintf("%d/%d/differ=%t", count, files, differ), func(b *testing.B) {
					for b.Loop() {
						cr := newCrowd(b, count, files, differ, 0.1)
						b.ReportMetric(cr.measureDiscovery(time.Second), "%first-second")
						b.ReportMetric(cr.measureDiscovery(4*time.Second), "%next-four")
						cr.Run(30 * time.Second)
						b.ReportMetric(cr.measureDiscovery(10*time.Second), "%steady")
						b.ReportMetric(float64(cr.forgottenPeers()), "forgotten-peers")
						if differ {
							b.ReportMetric(cr.timePassingPair().Seconds()*1000, "ms-passing-pair")
							continue
						}
						firstData, allUpdated, worstSecond := cr.addNewcomer("all/new", 100_000)
						b.ReportMetric(firstData.Seconds()*1000, "ms-newcomer")
						b.ReportMetric(allUpdated.Seconds(), "s-spread")
						b.ReportMetric(worstSecond, "%worst-second")
					}
					b.ReportMetric(0, "ns/op")
				})
			}
		}
	}
}
