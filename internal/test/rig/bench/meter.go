package bench

import (
	"cmp"
	"time"

	"broadside/internal/test/rig/bench/tool"
	"broadside/internal/test/rig/testbed"
)

// A meter follows a pair's usage, because a process that ends takes its peak along.
type meter struct {
	pair tool.Pair
	at   time.Time
	last [2]testbed.Usage
	peak [2]int64 // bytes
	err  error
}

func (m *meter) read() {
	usage, err := m.pair.Usage()
	m.at, m.last, m.err = time.Now(), usage, cmp.Or(m.err, err)
	for i, u := range usage {
		m.peak[i] = max(m.peak[i], u.PeakRSS)
	}
}

// during returns done, with a reading now and then. A failed one ends the wait.
func (m *meter) during(done func() bool) func() bool {
	return func() bool {
		if time.Since(m.at) > 250*time.Millisecond {
			m.read()
		}
		return m.err != nil || done()
	}
}
