package node_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"broadside/internal/node/sim"
	"broadside/internal/test/rig/fixture"
)

// A rush is a long transfer, in which urgent files appear.
type rush struct {
	*road
	giver, taker *car
	alerts       int
}

func newRush(t testing.TB, count, size int) *rush {
	r := &rush{road: newRoad(t, 1)}
	known := r.PublishOne("alert", 10)
	r.giver, r.taker = r.car("*").load(known, r.PublishMany(count, size)), r.car("*").load(known)
	r.Path = sim.Everywhere(clean)
	r.Run(300 * time.Millisecond)
	return r
}

// alert returns how long an urgent file of 50 kB takes from one store to its place
// in the other.
func (r *rush) alert(newName, backwards bool) time.Duration {
	name, from, to := "alert", r.giver, r.taker
	r.alerts++
	if newName {
		name = fmt.Sprint("alert", r.alerts)
	}
	if backwards {
		from, to = to, from
	}
	urgent := r.Publish(9, map[string][]byte{name: r.RandomBytes(50_000)})
	from.load(urgent)
	took := r.within(2*time.Second, name, to.has(urgent))
	before := r.taker.Report().Bytes.Received
	r.Run(time.Duration(20+r.alerts*37%100) * time.Millisecond)
	if r.taker.Report().Bytes.Received == before && r.taker.CommitTime == 0 {
		r.t.Fatal("the long transfer has stopped")
	}
	return took
}

func (r *rush) set(loss float64, commit time.Duration) {
	r.Path = sim.Everywhere(sim.Path{Rate: sim.FullRate, Loss: loss})
	r.giver.CommitTime, r.taker.CommitTime = commit, commit
}

func TestUrgentFileIsInPlaceWithin300ms(t *testing.T) {
	for _, load := range []struct{ count, size int }{{1, 20_000_000}, {3000, 6000}} {
		r := newRush(t, load.count, load.size)
		for _, commit := range []time.Duration{100 * time.Millisecond, 0} {
			r.set(0.1, commit)
			for i := range 8 {
				newName, backwards := i&1 == 0, i&2 == 0
				what := fmt.Sprintf("behind %d, commit %s, new name %t, backwards %t", load.count, commit, newName, backwards)
				below(t, what, r.alert(newName, backwards), 300*time.Millisecond)
			}
		}
	}
}

func BenchmarkUrgent(b *testing.B) {
	for _, load := range []struct{ count, size int }{{1, 100_000_000}, {10_000, 8000}} {
		for _, commit := range []time.Duration{0, 100 * time.Millisecond, 200 * time.Millisecond} {
			b.Run(fmt.Sprintf("%d/%s", load.count, commit), func(b *testing.B) {
				var times []time.Duration
				for b.Loop() {
					r := newRush(b, load.count, load.size)
					r.set(0.1, commit)
					for i := range 40 {
						times = append(times, r.alert(i&1 == 0, i&2 == 0))
					}
				}
				slices.Sort(times)
				b.ReportMetric(0, "ns/op")
				b.ReportMetric(times[len(times)/2].Seconds()*1000, "ms-median")
				b.ReportMetric(times[len(times)-1].Seconds()*1000, "ms-most")
			})
		}
	}
}

// slow keeps a contact's bytes, and so the tests' time, small: about 0.6 MB/s.
var slow = sim.Path{Rate: 6, Loss: 0.1}

func TestFilesBehindAnEndlessFeedArriveInOneContact(t *testing.T) {
	r := newRoad(t, 1)
	feed := func(i int) []fixture.Version {
		return r.Publish(9, map[string][]byte{fmt.Sprint("feed", i%3): r.RandomBytes(1_000_000)})
	}
	waiting := r.PublishMany(4, 60_000)[1:]
	a, b := r.car("*").load(feed(0), feed(1), feed(2), waiting), r.car("*")
	r.Path = sim.Everywhere(slow)
	for i, has := 0, b.has(waiting); !r.RunUntil(time.Second, has); i++ {
		a.load(feed(i))
		if i == 20 {
			t.Fatal("the files starve")
		}
	}
	if got := b.Report().Bytes.Received; got < 4*60_000*16 {
		t.Errorf("the feeds had only %d bytes meanwhile", got)
	}
}

func TestFilesBehindAFeedArriveOverShortContacts(t *testing.T) {
	r := newRoad(t, 1)
	feed := func() []fixture.Version { return r.Publish(9, map[string][]byte{"feed": r.RandomBytes(1_000_000)}) }
	waiting := r.PublishMany(3, 50_000)[1:]
	a, b := r.car("*").load(feed(), waiting), r.car("*")
	contacts := 0
	for has := b.has(waiting); !has(); contacts++ {
		if contacts == 30 {
			t.Fatal("the files starve")
		}
		r.Path = sim.Everywhere(slow)
		r.Run(time.Second)
		r.Path = nil
		a.load(feed())
		r.Run(3 * time.Second)
		b.restart() // only the store carries over
	}
	t.Logf("%d contacts", contacts)
}
