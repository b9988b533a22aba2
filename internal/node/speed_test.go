package node_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"broadside/internal/node/sim"
	"broadside/internal/proto/wire"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/driveby"
	"broadside/internal/test/rig/fixture"
)

// A contest has one car with newer versions of files that a blank car wants,
// and counts in virtual time what a contact moves.
type contest struct {
	*road
	source *car
	files  []fixture.Version
}

func newContest(b *testing.B, count, size int) *contest {
	r := newRoad(b, 1)
	files := r.PublishMany(count, size)
	return &contest{road: r, source: r.car("*").load(files), files: files}
}

// pass runs one contact with a new car, and returns the bytes that it verified.
func (c *contest) pass(maxFrame int, d time.Duration, path func(since time.Duration, size int) sim.Path) (*car, float64) {
	c.Path = nil
	getter := c.car("*")
	getter.MaxFrame = maxFrame
	getter.restart()
	c.Run(3 * time.Second)
	start := c.Now()
	c.Path = func(_, _ *sim.Device, size int) sim.Path { return path(c.Now()-start, size) }
	c.Run(d)
	c.Path = nil
	c.Run(300 * time.Millisecond)
	return getter, float64(getter.Report().Bytes.Received)
}

// blind returns what back-to-back full frames deliver.
func blind(d time.Duration, size int, p sim.Path) float64 {
	return float64(d) / float64(sim.Airtime(size, p.Rate)) * float64(size) * (1 - p.Loss)
}

func BenchmarkShareOfLimit(b *testing.B) {
	for _, work := range []struct{ count, size int }{{6, 10_000_000}, {2500, 20_000}} {
		c := newContest(b, work.count, work.size)
		for _, maxFrame := range []int{2304, 1500} {
			for _, contact := range []struct {
				time.Duration
				loss float64
			}{{10 * time.Second, 0}, {10 * time.Second, 0.1}, {10 * time.Second, 0.3}, {3 * time.Second, 0.1}} {
				b.Run(fmt.Sprintf("%d/%d/%s/%.0f%%", work.size, maxFrame, contact.Duration, 100*contact.loss), func(b *testing.B) {
					path, air := sim.Path{Rate: sim.FullRate, Loss: contact.loss}, watch(c.World)
					var shares []float64
					for b.Loop() {
						getter, got := c.pass(maxFrame, contact.Duration, func(time.Duration, int) sim.Path { return path })
						must.NoError(b, getter.Stop())
						shares = append(shares, 100*got/blind(contact.Duration, maxFrame, path))
					}
					report(b, shares)
					b.ReportMetric(100*float64(air.bytes[wire.Want])/float64(sum(&air.bytes)), "%acks")
				})
			}
		}
	}
}

func BenchmarkDriveBy(b *testing.B) {
	c := newContest(b, 9, 10_000_000)
	for _, site := range driveby.Sites {
		b.Run(site.Name, func(b *testing.B) {
			var shares []float64
			var total float64
			for b.Loop() {
				steps, limit := site.Drive(uint64(len(shares))), 0.0
				path := func(since time.Duration, size int) sim.Path {
					s := steps[min(int(since/driveby.StepTime), len(steps)-1)]
					return sim.Path{Rate: s.Rate, Loss: s.LossOf(size)}
				}
				for i := range steps {
					limit += blind(driveby.StepTime, 2304, path(time.Duration(i)*driveby.StepTime, 2304))
				}
				getter, got := c.pass(2304, site.Duration, path)
				must.NoError(b, getter.Stop())
				shares, total = append(shares, 100*got/limit), total+limit
			}
			report(b, shares)
			b.ReportMetric(total/1e6/float64(len(shares)), "MB-blind")
		})
	}
}

func report(b *testing.B, shares []float64) {
	slices.Sort(shares)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(shares[len(shares)/2], "%median")
	b.ReportMetric(shares[0], "%least")
}

// BenchmarkFirstData gives the time from coming into range until a block of a
// file, other than the catalogue, has been verified.
func BenchmarkFirstData(b *testing.B) {
	c := newContest(b, 50, 100_000)
	for _, loss := range []float64{0, 0.1, 0.3} {
		b.Run(fmt.Sprintf("%.0f%%", 100*loss), func(b *testing.B) {
			var times []float64
			for b.Loop() {
				c.Path = nil
				getter := c.car("*")
				c.Run(3 * time.Second)
				c.Path = sim.Everywhere(sim.Path{Rate: sim.FullRate, Loss: loss})
				took := c.within(5*time.Second, "data", func() bool { return getter.Report().Bytes.Received > uint64(len(c.files[0].Content)) })
				must.NoError(b, getter.Stop())
				times = append(times, took.Seconds()*1000)
			}
			slices.Sort(times)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(times[len(times)/2], "ms-median")
			b.ReportMetric(times[len(times)*9/10], "ms-90th")
		})
	}
}

// BenchmarkLongFramesLost compares with a blind sender of full frames, on a link
// where a share of those, and fewer short ones, is lost for as long as it lasts.
func BenchmarkLongFramesLost(b *testing.B) {
	c := newContest(b, 4, 10_000_000)
	for _, burst := range []float64{0.3, 0.5, 0.7, 0.85} {
		b.Run(fmt.Sprintf("%.0f%%", 100*burst), func(b *testing.B) {
			path := func(_ time.Duration, size int) sim.Path {
				return sim.Path{Rate: 24, Loss: driveby.Step{Burst: burst}.LossOf(size)}
			}
			var shares []float64
			for b.Loop() {
				getter, got := c.pass(2304, 10*time.Second, path)
				must.NoError(b, getter.Stop())
				shares = append(shares, 100*got/blind(10*time.Second, 2304, path(0, 2304)))
			}
			report(b, shares)
		})
	}
}
