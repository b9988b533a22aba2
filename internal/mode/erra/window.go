package erra

import (
	"math"
	"time"
)

const (
	// The paper found that portions of paperPortion bytes are best for a file of paperFile bytes
	// and paperRelays relays.
	paperPortion = 40_000
	paperFile    = 1.3e6
	paperRelays  = 4

	// A window holds two portions for each hop, up to these limits. They are low enough that a
	// single relay can hold a whole window.
	maxWindow, maxWindowBytes = 32, 12e6

	minResendTimeout = 500 * time.Millisecond
	// guessedRate, in bytes per second, is used to estimate the latency until it has been measured.
	guessedRate = 1e6
	maxTries    = 12
)

// choosePortion returns a portion size. Larger portions mean fewer connections, each of which has a
// fixed cost. But they also take longer to fill the chain of relays. The result balances the two.
func choosePortion(length int64, hops int) int64 {
	best := math.Round(math.Sqrt(float64(length) / paperFile * paperRelays / float64(max(hops-1, 1))))
	smallest := (length + maxPortions*paperPortion - 1) / (maxPortions * paperPortion)
	return min(max(int64(best), smallest, 1)*paperPortion, maxPortion)
}

// A window decides which portion to send when. It has no clock and does no I/O.
type window struct {
	offer    offer
	size     int
	latency  time.Duration // the time from sending a portion until it is reported; it rises quickly and falls slowly
	measured bool
	held     portionSet
	portions []portionState // indexed by portion number
}

type portionState struct {
	tries   int
	sending bool      // the first hop has not accepted the portion yet
	sent    time.Time // zero unless the portion may be on its way
}

func newWindow(o offer, hops int) *window {
	w := &window{offer: o, size: min(2*hops, maxWindow, int(maxWindowBytes/o.portion)), portions: make([]portionState, o.portions())}
	load := float64(min(o.length, int64(w.size)*o.portion)) * float64(hops)
	w.latency = time.Second + time.Duration(load/guessedRate*float64(time.Second))
	return w
}

func (w *window) overdue(f portionState, now time.Time) bool {
	return now.Sub(f.sent) > max(minResendTimeout, 3*w.latency)<<min(f.tries-1, 3)
}

// next returns a portion to send now, if there is one. If noReports is set, the destination sends
// no reports, so each portion is sent exactly once.
func (w *window) next(now time.Time, noReports bool) (number int, ok bool) {
	inFlight, first := 0, -1
	for i, f := range w.portions {
		switch {
		case w.held.has(i):
		case f.sending || !f.sent.IsZero() && (noReports || !w.overdue(f, now)):
			inFlight++
		case first < 0:
			first = i
		}
	}
	if first < 0 || !noReports && inFlight >= w.size {
		return 0, false
	}
	w.portions[first] = portionState{tries: w.portions[first].tries + 1, sending: true, sent: now}
	return first, true
}

// markSent records that the attempt to send a portion to its first hop has ended, with or without
// success.
func (w *window) markSent(number int) { w.portions[number].sending = false }

// allSent reports whether every portion has been sent at least once.
func (w *window) allSent() bool {
	for _, f := range w.portions {
		if f.tries == 0 || f.sending {
			return false
		}
	}
	return true
}

// report replaces the set of portions that the destination holds. The set can shrink, because a
// destination that restarts loses its portions.
func (w *window) report(held portionSet, now time.Time) {
	for i, f := range w.portions {
		if !held.has(i) || f.sent.IsZero() {
			continue
		}
		// Some portions give no valid sample. If a portion was sent twice, it is not known which
		// copy arrived. A short last portion travels faster than the others.
		if sample := now.Sub(f.sent); f.tries == 1 && w.offer.sizeOf(i) == w.offer.portion {
			if !w.measured {
				w.latency, w.measured = sample, true
			}
			w.latency = max(sample, (7*w.latency+sample)/8)
		}
		w.portions[i].sent = time.Time{}
	}
	w.held = held
}
