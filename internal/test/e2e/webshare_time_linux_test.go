package e2e

import (
	"fmt"
	"os"
	"slices"
	"testing"
	"time"

	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/need"
	"broadside/internal/test/rig/testbed"
)

// TestWebshareTimes prints the figures of docs/modes/webshare.md.
func TestWebshareTimes(t *testing.T) {
	if os.Getenv("BROADSIDE_SOAK") == "" {
		t.Skip("it measures: set BROADSIDE_SOAK=1")
	}
	need.Tools(t, "curl")
	const runs = 5
	w := newWorld(t, air.Config{Devices: 3, Rate: rate})
	online := w.webDevice(0)
	refused := w.webDevice(1)
	silent := w.webDevice(2)
	s := w.newSite()
	s.content["/large"] = generate("large", 1_000_000)
	w.host(online, s, "203.0.113.80:80").Start()
	w.blackHole(silent)
	w.startSharing(online, refused)
	must.NoError(t, w.air.InRange(air.Pair{0, 1}, air.Pair{0, 2}))
	// load adds a different query for each run, so that the device never has a copy already.
	load := func(d *testbed.Device, run string, steps ...string) time.Duration {
		start := time.Now()
		for _, paths := range steps {
			w.shell(d, "curl -q -fsSZ --parallel-immediate --noproxy '' -x 127.0.0.1:3128 '"+publicSite+paths+"?"+run+"' >/dev/null")
		}
		return time.Since(start)
	}
	report := func(what string, measure func(run string) time.Duration) {
		var times []time.Duration
		for i := range runs {
			times = append(times, measure(fmt.Sprintf("%x%d", what, i)).Round(10*time.Millisecond))
		}
		slices.Sort(times)
		t.Logf("%s: median %v, slowest %v", what, times[runs/2], times[runs-1])
	}
	page := []string{"/", "/{style.css,1.png,2.png,3.png,4.png}"}
	anew := func(measure func() time.Duration) time.Duration {
		w.startSharing(silent)
		defer w.stop(silent)
		return measure()
	}
	for _, loss := range []float64{0, 0.2} {
		must.NoError(t, w.air.SetFaults(air.Faults{Loss: loss}))
		report(fmt.Sprint("page, no route, loss ", loss), func(run string) time.Duration {
			load(online, run, page...)
			return load(refused, run, page...)
		})
		report(fmt.Sprint("page, black hole, loss ", loss), func(run string) time.Duration {
			load(online, run, page...)
			return anew(func() time.Duration { return load(silent, run, page...) })
		})
		report(fmt.Sprint("1 MB, loss ", loss), func(run string) time.Duration {
			load(online, run, "/large")
			return load(refused, run, "/large")
		})
	}
	miss := func(d *testbed.Device) time.Duration {
		start := time.Now()
		header, _ := w.proxied(d, publicSite+"/nobody")
		expectMatch(t, header, "^HTTP/1.1 504")
		return time.Since(start)
	}
	report("error page, no route", func(string) time.Duration { return miss(refused) })
	report("error page, black hole", func(string) time.Duration { return anew(func() time.Duration { return miss(silent) }) })
}
