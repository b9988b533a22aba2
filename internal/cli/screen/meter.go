package screen

import (
	"fmt"
	"math"
	"time"

	"broadside/internal/base/text"
)

const (
	taskBar = 20
	// memory is about how long a past rate counts.
	memory = 3 * time.Second
)

// A Meter follows the rate at which a count of bytes grows.
type Meter struct {
	at             time.Time
	last           uint64
	bytes, seconds float64 // both fade
}

// Note takes the count as it is now. One that falls starts the meter afresh.
func (m *Meter) Note(now time.Time, count uint64) {
	if m.at.IsZero() || count < m.last {
		*m = Meter{at: now, last: count}
		return
	}
	passed := now.Sub(m.at).Seconds()
	keep := math.Exp(-passed / memory.Seconds())
	*m = Meter{now, count, m.bytes*keep + float64(count-m.last), m.seconds*keep + passed}
}

// Pace returns the rate and the time that rest bytes will take, such as
// "1.2 MB/s, 8s left", or "" while there is nothing to go by.
func (m *Meter) Pace(rest uint64) string {
	if m.seconds == 0 || m.bytes < m.seconds {
		return ""
	}
	const tooLong = 100 * 3600
	rate := m.bytes / m.seconds
	left := math.Ceil(float64(rest) / rate)
	if left > tooLong {
		return text.Bytes(uint64(rate)) + "/s"
	}
	return fmt.Sprintf("%s/s, %s left", text.Bytes(uint64(rate)), time.Duration(left)*time.Second)
}

// A Task is one job, measured in bytes, on a screen.
type Task struct {
	*Screen
	meter Meter
}

// Progress shows how far the job is. what may be any text.
func (t *Task) Progress(what string, done, total uint64) {
	t.meter.Note(time.Now(), done)
	t.Draw(func() []string {
		line := fmt.Sprintf("%s of %s", text.Bytes(done), text.Bytes(total))
		if pace := t.meter.Pace(total - min(done, total)); pace != "" {
			line += ", " + pace
		}
		if t.columns == 0 {
			return []string{text.Safe(what) + ": " + line}
		}
		return []string{text.Safe(what), Bar(taskBar, done, total) + " " + line}
	})
}
