package air_test

import (
	"fmt"
	"math"
	"sync"
	"testing"

	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/air/airtest"
)

func TestLimit(t *testing.T) {
	for payload, want := range map[int]float64{2304: 36.0, 1500: 30.5} {
		if got := air.Limit(54, payload); math.Abs(got-want) > 0.05 {
			t.Errorf("limit for %d bytes is %.2f Mbit/s, want %.1f", payload, got, want)
		}
	}
}

// BenchmarkChannel reports the total rate of senders that saturate the channel, as a
// fraction of its limit.
func BenchmarkChannel(b *testing.B) {
	for _, c := range []struct {
		rate             float64
		payload, senders int
	}{{54, 2304, 1}, {54, 1500, 1}, {54, 100, 1}, {54, 2304, 2}, {6, 2304, 1}, {air.Unshaped, 2304, 1}} {
		b.Run(fmt.Sprintf("rate=%v/payload=%d/senders=%d", c.rate, c.payload, c.senders), func(b *testing.B) {
			a := airtest.New(b, air.Config{Devices: c.senders + 1, Rate: c.rate})
			all := stations(b, a, c.senders+1)
			must.NoError(b, a.AllInRange())
			var wg sync.WaitGroup
			defer wg.Wait()
			b.ResetTimer()
			for _, s := range all[1:] {
				wg.Go(func() {
					for n := 0; n < b.N && !b.Failed(); n++ {
						if err := s.write(all[0].dev.MAC(), n, c.payload); err != nil {
							b.Error(err)
						}
					}
				})
			}
			frames := b.N * c.senders
			if c.rate == air.Unshaped {
				// Nothing holds the sender back, so the receiver may miss frames.
				wg.Wait()
			} else {
				for range frames {
					all[0].next()
				}
			}
			got := float64(frames) * float64(c.payload) * 8 / 1e6 / b.Elapsed().Seconds()
			b.ReportMetric(got, "Mbit/s")
			if c.rate != air.Unshaped {
				b.ReportMetric(got/air.Limit(c.rate, c.payload), "of-limit")
			}
		})
	}
}

func BenchmarkChangeOfRange(b *testing.B) {
	a := airtest.New(b, air.Config{Devices: 5, Rate: 54})
	for b.Loop() {
		must.NoError(b, a.InRange(air.Pair{0, 1}, air.Pair{1, 2}))
	}
}
