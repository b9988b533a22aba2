package monitor

import (
	"slices"
	"time"

	"broadside/internal/proto/timing"
	"broadside/internal/status"
)

const (
	// maxRecent is how many ended contacts are remembered.
	maxRecent = 64
	// At most one contact in 10 s is logged, after a first 100.
	logLineCost   = 10 * time.Second
	logLineCredit = 99 * logLineCost
)

// A ContactLog counts contacts, remembers the last ones, and logs those that moved content.
type ContactLog struct {
	monitor *Monitor
	notify  func(c status.Contact, ended bool)
	count   uint64
	recent  []endedContact
	lines   timing.TokenBucket
}

type endedContact struct {
	status.Contact
	heardAt time.Duration
}

// NewContactLog returns an empty log. If notify is not nil, it is told when each contact
// begins and ends.
func NewContactLog(m *Monitor, notify func(c status.Contact, ended bool)) *ContactLog {
	if notify == nil {
		notify = func(status.Contact, bool) {}
	}
	return &ContactLog{monitor: m, notify: notify}
}

// Began notes a new contact.
func (l *ContactLog) Began(c status.Contact) {
	l.count++
	l.notify(c, false)
}

// Ended notes a contact that is over, and whose peer was last heard at heardAt.
func (l *ContactLog) Ended(now, heardAt time.Duration, c status.Contact) {
	l.recent = append(l.recent[max(0, len(l.recent)-maxRecent+1):], endedContact{c, heardAt})
	l.notify(c, true)
	switch {
	case c.BytesReceived+c.BytesSent == 0:
		// The log is written to the SD card, and an idle device must write nothing.
	case l.lines.Ready(logLineCredit) > now:
		l.monitor.CountDrop(TooManyLogLines)
	default:
		l.lines.Spend(now, logLineCost)
		duration := time.Duration(c.DurationSeconds * float64(time.Second)).Round(time.Millisecond)
		l.monitor.Log.Info("contact ended", "peer", c.Address, "duration", duration, "received", c.BytesReceived, "sent", c.BytesSent)
	}
}

// Count returns how many contacts have begun.
func (l *ContactLog) Count() uint64 { return l.count }

// Recent returns the contacts that ended last, the latest first.
func (l *ContactLog) Recent(now time.Duration) []status.Contact {
	all := make([]status.Contact, 0, len(l.recent))
	for _, c := range slices.Backward(l.recent) {
		c.SilentSeconds = Seconds(now - c.heardAt)
		all = append(all, c.Contact)
	}
	return all
}

// Seconds gives a duration as the status does: in seconds, to the millisecond.
func Seconds(d time.Duration) float64 { return float64(d.Milliseconds()) / 1000 }
