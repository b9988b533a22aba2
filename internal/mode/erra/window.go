package erra

import (
	"math"
	"time"
)

const (
	// The paper found paperPortion best for paperFile bytes and paperRelays relays.
	paperPortion, paperFile, paperRelays = 40_000, 1.3e6, 4

	// A window has two portions for each hop, within these bounds, which one relay can hold.
	maxWindow, maxWindowBytes = 32, 12e6

	leastTimeout = 500 * time.Millisecond
	// guessedRate, in bytes a second, stands in for the latency until one is measured.
	guessedRate = 1e6
	maxTries    = 12
)

// choosePortion balances the fixed cost of each portion, which falls with their size,
// against the time to fill the chain of relays, which grows with it.
func choosePortion(length int64, hops int) int64 {
	best := math.Round(math.Sqrt(float64(length) / paperFile * paperRelays / float64(max(hops-1, 1))))
	least := (length + maxPortions*paperPortion - 1) / (maxPortions * paperPortion)
	return min(max(int64(best), least, 1)*paperPortion, maxPortion)
}

// A window decides which portion to send when. It has no clock and does no I/O.
type window struct {
	offer    offer
	size     int
	latency  time.Duration // from sending a portion to the report of it; quick to rise
	measured bool
	held     portionSet
	flights  []flight // by portion
}

type flight struct {
	tries   int
	leaving bool      // the first hop has yet to take it
	sent    time.Time // zero unless it may be on its way
}

func newWindow(o offer, hops int) *window {
	w := &window{offer: o, size: min(2*hops, maxWindow, int(maxWindowBytes/o.portion)), flights: make([]flight, o.portions())}
	load := float64(min(o.length, int64(w.size)*o.portion)) * float64(hops)
	w.latency = time.Second + time.Duration(load/guessedRate*float64(time.Second))
	return w
}

func (w *window) overdue(f flight, now time.Time) bool {
	return now.Sub(f.sent) > max(leastTimeout, 3*w.latency)<<min(f.tries-1, 3)
}

// next returns a portion to send now. If blind, no reports are to be had, and each
// portion goes once.
func (w *window) next(now time.Time, blind bool) (number int, ok bool) {
	flying, first := 0, -1
	for i, f := range w.flights {
		switch {
		case w.held.has(i):
		case f.leaving || !f.sent.IsZero() && (blind || !w.overdue(f, now)):
			flying++
		case first < 0:
			first = i
		}
	}
	if first < 0 || !blind && flying >= w.size {
		return 0, false
	}
	w.flights[first] = flight{tries: w.flights[first].tries + 1, leaving: true, sent: now}
	return first, true
}

// left notes that the source has done what it could with a portion.
func (w *window) left(number int) { w.flights[number].leaving = false }

// allLeft reports whether each portion has left at least once.
func (w *window) allLeft() bool {
	for _, f := range w.flights {
		if f.tries == 0 || f.leaving {
			return false
		}
	}
	return true
}

// report takes the destination's word, also for what it no longer has after a restart.
func (w *window) report(held portionSet, now time.Time) {
	for i, f := range w.flights {
		if !held.has(i) || f.sent.IsZero() {
			continue
		}
		// Of two copies it is not known which came, and a short last portion overtakes the rest.
		if sample := now.Sub(f.sent); f.tries == 1 && w.offer.sizeOf(i) == w.offer.portion {
			if !w.measured {
				w.latency, w.measured = sample, true
			}
			w.latency = max(sample, (7*w.latency+sample)/8)
		}
		w.flights[i].sent = time.Time{}
	}
	w.held = held
}
