package node_test

// These benchmarks measure in virtual time how much a contact transfers, and how soon it begins.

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

// A throughputScene has one sender with many files. Each contact is with a new, empty receiver.
type throughputScene struct {
	*world
	files []fixture.Version
}

func newThroughputScene(b *testing.B, count, size int) *throughputScene {
	w := newWorld(b, 1)
	files := w.PublishMany(count, size)
	w.addCar("*").install(files)
	return &throughputScene{world: w, files: files}
}

// runContact runs one contact of length d with a new receiver. It returns that receiver, and the
// bytes that it has verified. path is given the time since the contact began.
func (s *throughputScene) runContact(maxFrame int, d time.Duration, path func(since time.Duration, size int) sim.Path) (*car, float64) {
	s.Path = nil
	receiver := s.addCar("*")
	receiver.MaxFrame = maxFrame
	receiver.restart()
	s.Run(3 * time.Second)
	start := s.Now()
	s.Path = func(_, _ *sim.Device, size int) sim.Path { return path(s.Now()-start, size) }
	s.Run(d)
	s.Path = nil
	s.Run(300 * time.Millisecond)
	return receiver, float64(receiver.Report().Bytes.Received)
}

// blindSenderBytes returns how many bytes arrive in the time d from a sender that sends frames of
// the given size without a pause, and needs no acknowledgement.
func blindSenderBytes(d time.Duration, size int, p sim.Path) float64 {
	return float64(d) / float64(sim.Airtime(size, p.Rate)) * float64(size) * (1 - p.Loss)
}

func BenchmarkFractionOfLimit(b *testing.B) {
	for _, work := range []struct{ count, size int }{{6, 10_000_000}, {2500, 20_000}} {
		s := newThroughputScene(b, work.count, work.size)
		for _, maxFrame := range []int{2304, 1500} {
			for _, contact := range []struct {
				time.Duration
				loss float64
			}{{10 * time.Second, 0}, {10 * time.Second, 0.1}, {10 * time.Second, 0.3}, {3 * time.Second, 0.1}} {
				b.Run(fmt.Sprintf("%d/%d/%s/%.0f%%", work.size, maxFrame, contact.Duration, 100*contact.loss), func(b *testing.B) {
					path := sim.Path{Rate: sim.FullRate, Loss: contact.loss}
					traffic := countTraffic(s.World)
					var percentages []float64
					for b.Loop() {
						receiver, got := s.runContact(maxFrame, contact.Duration, func(time.Duration, int) sim.Path { return path })
						must.NoError(b, receiver.Stop())
						percentages = append(percentages, 100*got/blindSenderBytes(contact.Duration, maxFrame, path))
					}
					reportPercentages(b, percentages)
					b.ReportMetric(100*float64(traffic.bytes[wire.Want])/float64(traffic.totalBytes()), "%acks")
				})
			}
		}
	}
}

func BenchmarkDriveBy(b *testing.B) {
	s := newThroughputScene(b, 9, 10_000_000)
	for _, site := range driveby.Sites {
		b.Run(site.Name, func(b *testing.B) {
			var percentages []float64
			var total float64
			for b.Loop() {
				steps := site.Drive(uint64(len(percentages)))
				limit := 0.0
				path := func(since time.Duration, size int) sim.Path {
					step := steps[min(int(since/driveby.StepTime), len(steps)-1)]
					return sim.Path{Rate: step.Rate, Loss: step.LossOf(size)}
				}
				for i := range steps {
					limit += blindSenderBytes(driveby.StepTime, 2304, path(time.Duration(i)*driveby.StepTime, 2304))
				}
				receiver, got := s.runContact(2304, site.Duration, path)
				must.NoError(b, receiver.Stop())
				percentages = append(percentages, 100*got/limit)
				total += limit
			}
			reportPercentages(b, percentages)
			b.ReportMetric(total/1e6/float64(len(percentages)), "MB-blind")
		})
	}
}

func reportPercentages(b *testing.B, percentages []float64) {
	slices.Sort(percentages)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(percentages[len(percentages)/2], "%median")
	b.ReportMetric(percentages[0], "%least")
}

// BenchmarkFirstData measures the time from coming into range until a block of a
// file, other than the catalogue, has been verified.
func BenchmarkFirstData(b *testing.B) {
	s := newThroughputScene(b, 50, 100_000)
	for _, loss := range []float64{0, 0.1, 0.3} {
		b.Run(fmt.Sprintf("%.0f%%", 100*loss), func(b *testing.B) {
			var times []float64
			for b.Loop() {
				s.Path = nil
				receiver := s.addCar("*")
				s.Run(3 * time.Second)
				s.connectAll(sim.Path{Rate: sim.FullRate, Loss: loss})
				took := s.waitFor(5*time.Second, "data", func() bool { return receiver.Report().Bytes.Received > uint64(len(s.files[0].Content)) })
				must.NoError(b, receiver.Stop())
				times = append(times, took.Seconds()*1000)
			}
			slices.Sort(times)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(times[len(times)/2], "ms-median")
			b.ReportMetric(times[len(times)*9/10], "ms-90th")
		})
	}
}

// BenchmarkLongFramesLost compares a node with a blind sender of full frames. The link loses a
// fixed fraction of the full frames throughout the contact, and fewer of the shorter ones.
func BenchmarkLongFramesLost(b *testing.B) {
	s := newThroughputScene(b, 4, 10_000_000)
	for _, burst := range []float64{0.3, 0.5, 0.7, 0.85} {
		b.Run(fmt.Sprintf("%.0f%%", 100*burst), func(b *testing.B) {
			path := func(_ time.Duration, size int) sim.Path {
				return sim.Path{Rate: 24, Loss: driveby.Step{Burst: burst}.LossOf(size)}
			}
			var percentages []float64
			for b.Loop() {
				receiver, got := s.runContact(2304, 10*time.Second, path)
				must.NoError(b, receiver.Stop())
				percentages = append(percentages, 100*got/blindSenderBytes(10*time.Second, 2304, path(0, 2304)))
			}
			reportPercentages(b, percentages)
		})
	}
}
