package screen

import (
	"fmt"
	"math"
	"time"

	"broadside/internal/base/text"
)

const (
	// taskBarWidth is the number of cells in a Task's progress bar.
	taskBarWidth = 20
	// rateWindow is the time constant of a Meter's moving average: roughly how long a past
	// rate still has an effect.
	rateWindow = 3 * time.Second
)

// A Meter estimates the rate at which a count of bytes grows.
type Meter struct {
	at   time.Time // the time of the last update
	last uint64    // the count at the last update
	// bytes and seconds are sums that decay exponentially. Their ratio is the rate.
	bytes, seconds float64
}

// Update records the current count. If the count has fallen, the meter starts again.
func (m *Meter) Update(now time.Time, count uint64) {
	if m.at.IsZero() || count < m.last {
		*m = Meter{at: now, last: count}
		return
	}
	passed := now.Sub(m.at).Seconds()
	keep := math.Exp(-passed / rateWindow.Seconds())
	*m = Meter{now, count, m.bytes*keep + float64(count-m.last), m.seconds*keep + passed}
}

// Estimate returns the rate and the time that the remaining bytes will take, such as "1.2
// MB/s, 8s left". It returns "" if the rate is unknown or below one byte a second.
func (m *Meter) Estimate(remaining uint64) string {
	if m.seconds == 0 || m.bytes < m.seconds {
		return ""
	}
	const maxSecondsShown = 100 * 3600
	rate := m.bytes / m.seconds
	left := math.Ceil(float64(remaining) / rate)
	if left > maxSecondsShown {
		return text.Bytes(uint64(rate)) + "/s"
	}
	return fmt.Sprintf("%s/s, %s left", text.Bytes(uint64(rate)), time.Duration(left)*time.Second)
}

// A Task shows the progress of one job, measured in bytes, on a Screen.
type Task struct {
	*Screen
	meter Meter
}

// Progress shows that done of total bytes are finished. what is the label. It may be any text,
// because control characters in it are escaped.
func (t *Task) Progress(what string, done, total uint64) {
	t.meter.Update(time.Now(), done)
	t.Draw(func() []string {
		line := fmt.Sprintf("%s of %s", text.Bytes(done), text.Bytes(total))
		if estimate := t.meter.Estimate(total - min(done, total)); estimate != "" {
			line += ", " + estimate
		}
		if t.columns == 0 {
			return []string{text.Safe(what) + ": " + line}
		}
		return []string{text.Safe(what), Bar(taskBarWidth, done, total) + " " + line}
	})
}
