// Package retry repeats requests until they are answered. It has no clock: a
// time is a duration since any fixed moment.
package retry

import (
	"slices"
	"time"

	"broadside/internal/proto/timing"
)

const (
	// A lost frame should cost milliseconds, since a contact has few to spare.
	minWait = 4 * time.Millisecond
	// maxBackoff keeps asking through a drop-out, to catch the link's return.
	maxBackoff = 40 * time.Millisecond
	maxWait    = 500 * time.Millisecond
	// A request's last recentTickets transmissions can be answered. So can every
	// sparseStep-th of the last sparseTickets, or a peer that takes a second to answer
	// would never be understood, nor found to be slow.
	recentTickets             = 16
	sparseStep, sparseTickets = 8, 80
)

// A Request is one question that is waiting for its answer.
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

// A Table holds the open requests to one peer. The caller bounds their number.
type Table[T any] struct {
	open   []*Request[T]
	next   uint16
	rtt    time.Duration // smoothed; 0 until the first answer
	spread time.Duration
}

// NewTable returns a table whose tickets start at a number that should be
// random, so that a restarted device is not given old answers.
func NewTable[T any](firstTicket uint16) Table[T] { return Table[T]{next: firstTicket} }

// Add opens a request, due at once.
func (t *Table[T]) Add(value T) { t.open = append(t.open, &Request[T]{Value: value}) }

// Cancel closes the requests that have become needless.
func (t *Table[T]) Cancel(needless func(T) bool) {
	t.open = slices.DeleteFunc(t.open, func(r *Request[T]) bool { return needless(r.Value) })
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

// Send notes a transmission of r, and returns the ticket that it must carry.
func (t *Table[T]) Send(now time.Duration, r *Request[T]) uint16 {
	wait := min(max(minWait, t.rtt+4*t.spread), maxWait)
	r.due = now + max(wait, min(wait+wait*time.Duration(r.Tries)/4, maxBackoff))
	t.next++
	r.tickets = slices.DeleteFunc(append(r.tickets, ticket{t.next, r.Tries, now}), func(k ticket) bool {
		age := r.Tries - k.try
		return age >= sparseTickets || age >= recentTickets && k.try%sparseStep != 0
	})
	r.Tries++
	return t.next
}

// Answer closes the request that carried a ticket and returns its value, or
// reports that no open request did.
func (t *Table[T]) Answer(now time.Duration, number uint16) (value T, ok bool) {
	for i, r := range t.open {
		for _, k := range r.tickets {
			if k.number == number {
				t.open = slices.Delete(t.open, i, i+1)
				t.measure(now - k.sent)
				t.excuse(now, k.sent, i)
				return r.Value, true
			}
		}
	}
	return value, false
}

// excuse gives more time to requests that were sent after one that has only
// just been answered: their answers are queued behind it, not lost.
func (t *Table[T]) excuse(now, sent time.Duration, from int) {
	for _, r := range t.open[from:] {
		if r.Tries > 0 && r.tickets[len(r.tickets)-1].sent >= sent {
			r.due = max(r.due, now+minWait)
		}
	}
}

func (t *Table[T]) measure(sample time.Duration) {
	if t.rtt == 0 {
		t.rtt, t.spread = sample, sample/2
		return
	}
	t.spread += ((sample - t.rtt).Abs() - t.spread) / 4
	t.rtt += (sample - t.rtt) / 8
}

// Deadline returns when Due will next have something.
func (t *Table[T]) Deadline() time.Duration {
	deadline := timing.Never
	for _, r := range t.open {
		deadline = min(deadline, r.due)
	}
	return deadline
}
