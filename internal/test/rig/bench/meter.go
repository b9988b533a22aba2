package bench

import (
	"cmp"
	"time"

	"broadside/internal/test/rig/bench/tool"
	"broadside/internal/test/rig/testbed"
)

// A usageMeter samples the CPU and memory use of a pair. Sampling is needed because the peak
// memory of a process cannot be read after it has ended.
type usageMeter struct {
	pair tool.Pair
	at   time.Time
	last [2]testbed.Usage
	peak [2]int64 // peak resident bytes of the sender and the receiver
	err  error
}

func (m *usageMeter) read() {
	usage, err := m.pair.Usage()
	m.at, m.last = time.Now(), usage
	m.err = cmp.Or(m.err, err)
	for i, u := range usage {
		m.peak[i] = max(m.peak[i], u.PeakRSS)
	}
}

// during wraps done so that polling it also takes a reading now and then. If a reading
// fails, the wrapper returns true, which ends the wait.
func (m *usageMeter) during(done func() bool) func() bool {
	return func() bool {
		if time.Since(m.at) > 250*time.Millisecond {
			m.read()
		}
		return m.err != nil || done()
	}
}
