package node_test

// These tests check that urgent files go first, and that other files still arrive.

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"broadside/internal/node/sim"
	"broadside/internal/test/rig/fixture"
)

// A longTransfer is a pair of cars in the middle of a transfer, during which urgent files appear.
type longTransfer struct {
	*world
	sender, receiver *car
	urgentFiles      int // how many have been published
}

// newLongTransfer starts the transfer of count files of the given size.
func newLongTransfer(t testing.TB, count, size int) *longTransfer {
	l := &longTransfer{world: newWorld(t, 1)}
	known := l.PublishOne("alert", 10)
	l.sender = l.addCar("*").install(known, l.PublishMany(count, size))
	l.receiver = l.addCar("*").install(known)
	l.connectAll(clean)
	l.Run(300 * time.Millisecond)
	return l
}

// timeUrgentFile installs an urgent file of 50 kB on one car, and returns the time until it is in
// place on the other. With newName, a catalogue has to go first. With backwards, the file goes in
// the opposite direction to the long transfer.
func (l *longTransfer) timeUrgentFile(newName, backwards bool) time.Duration {
	l.urgentFiles++
	name := "alert"
	if newName {
		name = fmt.Sprint("alert", l.urgentFiles)
	}
	from, to := l.sender, l.receiver
	if backwards {
		from, to = to, from
	}
	urgent := l.Publish(9, map[string][]byte{name: l.RandomBytes(50_000)})
	from.install(urgent)
	took := l.waitFor(2*time.Second, name, to.has(urgent))
	before := l.receiver.Report().Bytes.Received
	// The pause varies, so that the urgent files do not all appear at the same point between ticks.
	l.Run(time.Duration(20+l.urgentFiles*37%100) * time.Millisecond)
	if l.receiver.Report().Bytes.Received == before && l.receiver.CommitTime == 0 {
		l.t.Fatal("the long transfer has stopped")
	}
	return took
}

func (l *longTransfer) setConditions(loss float64, commitTime time.Duration) {
	l.connectAll(sim.Path{Rate: sim.FullRate, Loss: loss})
	l.sender.CommitTime, l.receiver.CommitTime = commitTime, commitTime
}

func TestUrgentFileIsInPlaceWithin300ms(t *testing.T) {
	for _, load := range []struct{ count, size int }{{1, 20_000_000}, {3000, 6000}} {
		l := newLongTransfer(t, load.count, load.size)
		for _, commit := range []time.Duration{100 * time.Millisecond, 0} {
			l.setConditions(0.1, commit)
			for i := range 8 {
				newName, backwards := i&1 == 0, i&2 == 0
				what := fmt.Sprintf("behind %d, commit %s, new name %t, backwards %t", load.count, commit, newName, backwards)
				expectBelow(t, what, l.timeUrgentFile(newName, backwards), 300*time.Millisecond)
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
					l := newLongTransfer(b, load.count, load.size)
					l.setConditions(0.1, commit)
					for i := range 40 {
						times = append(times, l.timeUrgentFile(i&1 == 0, i&2 == 0))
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

// slow carries about 0.6 MB/s. A contact then moves few bytes, which keeps the tests quick.
var slow = sim.Path{Rate: 6, Loss: 0.1}

// A feed is an urgent file that is published again and again, faster than it can be transferred.
func TestFilesBehindAnEndlessFeedArriveInOneContact(t *testing.T) {
	w := newWorld(t, 1)
	feed := func(i int) []fixture.Version {
		return w.Publish(9, map[string][]byte{fmt.Sprint("feed", i%3): w.RandomBytes(1_000_000)})
	}
	waiting := w.PublishMany(4, 60_000)[1:]
	sender := w.addCar("*").install(feed(0), feed(1), feed(2), waiting)
	receiver := w.addCar("*")
	w.connectAll(slow)
	hasWaiting := receiver.has(waiting)
	for i := 0; ; i++ {
		arrived := w.RunUntil(time.Second, hasWaiting)
		if arrived {
			break
		}
		sender.install(feed(i))
		if i == 20 {
			t.Fatal("the files starve")
		}
	}
	if got := receiver.Report().Bytes.Received; got < 4*60_000*16 {
		t.Errorf("the feeds had only %d bytes meanwhile", got)
	}
}

func TestFilesBehindAFeedArriveOverShortContacts(t *testing.T) {
	w := newWorld(t, 1)
	feed := func() []fixture.Version { return w.Publish(9, map[string][]byte{"feed": w.RandomBytes(1_000_000)}) }
	waiting := w.PublishMany(3, 50_000)[1:]
	sender := w.addCar("*").install(feed(), waiting)
	receiver := w.addCar("*")
	contacts := 0
	for has := receiver.has(waiting); !has(); contacts++ {
		if contacts == 30 {
			t.Fatal("the files starve")
		}
		w.connectAll(slow)
		w.Run(time.Second)
		w.Path = nil
		sender.install(feed())
		w.Run(3 * time.Second)
		receiver.restart() // Only what is in the store carries over to the next contact.
	}
	t.Logf("%d contacts", contacts)
}
