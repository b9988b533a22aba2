// Package retry decides when to send a request again until it is answered. It sends
// nothing itself and uses no clock: the caller passes the time as a duration since any
// fixed moment.
package retry

import (
	"slices"
	"time"

	"broadside/internal/proto/timing"
)

const (
	// minWait is the shortest wait before a retry. A contact is short, so a lost frame
	// should cost only milliseconds.
	minWait = 4 * time.Millisecond
	// maxBackoff limits how far repeated tries lengthen the wait. It is short, so that a
	// request gets through soon after an outage ends.
	maxBackoff = 40 * time.Millisecond
	// maxWait limits the wait that is calculated from the round-trip time.
	maxWait = 500 * time.Millisecond
	// An answer is accepted for any of a request's last recentTickets transmissions. It is
	// also accepted for one in every sampleStep of the last sampledOldTickets. Without
	// those, the answers of a peer that takes a second would never be accepted, and its
	// long round-trip time would never be measured.
	recentTickets                 = 16
	sampleStep, sampledOldTickets = 8, 80
)

// A Request is one request that is waiting for its answer.
type Request[T any] struct {
	Value T
	// Tries counts the transmissions so far.
	Tries int

	due     time.Duration
	tickets []ticket
}

// A ticket numbers one transmission. The answer repeats it, so every answer
// gives a true round-trip time, even after a retry.
type ticket struct {
	number uint16
	try    int
	sent   time.Duration
}

// A Table holds the open requests to one peer. The caller must limit their number.
type Table[T any] struct {
	open   []*Request[T]
	next   uint16        // the number of the latest ticket
	rtt    time.Duration // the smoothed round-trip time; 0 until the first answer
	rttVar time.Duration // the smoothed deviation of the round-trip time
}

// NewTable returns an empty table. Pass a random firstTicket, so that a device that has
// restarted does not accept answers to its old requests.
func NewTable[T any](firstTicket uint16) Table[T] { return Table[T]{next: firstTicket} }

// Add opens a request, due at once.
func (t *Table[T]) Add(value T) { t.open = append(t.open, &Request[T]{Value: value}) }

// Cancel closes the requests that are no longer needed, and returns their values.
func (t *Table[T]) Cancel(needless func(T) bool) (cancelled []T) {
	kept := t.open[:0]
	for _, r := range t.open {
		if needless(r.Value) {
			cancelled = append(cancelled, r.Value)
		} else {
			kept = append(kept, r)
		}
	}
	clear(t.open[len(kept):])
	t.open = kept
	return cancelled
}

// Len returns the number of open requests.
func (t *Table[T]) Len() int { return len(t.open) }

// RoundTrip returns the smoothed time that an answer takes, or 0 before the first.
func (t *Table[T]) RoundTrip() time.Duration { return t.rtt }

// Due returns the oldest request that should be sent now, or nil.
func (t *Table[T]) Due(now time.Duration) *Request[T] {
	for _, r := range t.open {
		if r.due <= now {
			return r
		}
	}
	return nil
}

// Send records a transmission of r, and returns the ticket that it must carry.
func (t *Table[T]) Send(now time.Duration, r *Request[T]) uint16 {
	wait := min(max(minWait, t.rtt+4*t.rttVar), maxWait)
	r.due = now + max(wait, min(wait+wait*time.Duration(r.Tries)/4, maxBackoff))
	t.next++
	r.tickets = slices.DeleteFunc(append(r.tickets, ticket{t.next, r.Tries, now}), func(k ticket) bool {
		age := r.Tries - k.try
		return age >= sampledOldTickets || age >= recentTickets && k.try%sampleStep != 0
	})
	r.Tries++
	return t.next
}

// Answer closes the request that was sent with the given ticket number, and returns its
// value. It returns false if no open request has that ticket.
func (t *Table[T]) Answer(now time.Duration, number uint16) (value T, ok bool) {
	for i, r := range t.open {
		for _, k := range r.tickets {
			if k.number == number {
				t.open = slices.Delete(t.open, i, i+1)
				t.measure(now - k.sent)
				t.postponeLater(now, k.sent, i)
				return r.Value, true
			}
		}
	}
	return value, false
}

// postponeLater gives more time to the requests that were sent after one that has just
// been answered. Their answers are probably queued behind that one, and not lost.
func (t *Table[T]) postponeLater(now, sent time.Duration, from int) {
	for _, r := range t.open[from:] {
		if r.Tries > 0 && r.tickets[len(r.tickets)-1].sent >= sent {
			r.due = max(r.due, now+minWait)
		}
	}
}

func (t *Table[T]) measure(sample time.Duration) {
	if t.rtt == 0 {
		t.rtt, t.rttVar = sample, sample/2
		return
	}
	t.rttVar += ((sample - t.rtt).Abs() - t.rttVar) / 4
	t.rtt += (sample - t.rtt) / 8
}

// Deadline returns when Due will next return a request.
func (t *Table[T]) Deadline() time.Duration {
	deadline := timing.Never
	for _, r := range t.open {
		deadline = min(deadline, r.due)
	}
	return deadline
}
