package bulk

import (
	"time"

	"broadside/internal/proto/timing"
)

const (
	// slideFrames is how often a window that is full is moved on.
	slideFrames = 128
	// minAckFrames keeps the last halvings of a window from each costing a frame.
	minAckFrames = 256
	// maxDuplicates is how many slices may come twice before the sender is
	// presumed to have missed the last order.
	maxDuplicates = 256
	// maxAckPause bounds how long a repair waits on a slow link.
	maxAckPause = 250 * time.Millisecond

	minSilence = 8 * time.Millisecond
	// maxBackoff is short, so that little is lost when a drop-out ends.
	maxBackoff = 24 * time.Millisecond
	maxGapTime = 50 * time.Millisecond
)

// An ackClock decides when a receiver sends its order.
type ackClock struct {
	number    uint16
	echo      uint16
	echoed    bool // echo is valid
	streaming bool // the sender had more to send after that frame
	rivals    int  // other receivers on this device

	// Since the last order.
	outstanding int // slices that it asked for
	final       bool
	arrived     int // new slices
	duplicates  int // old slices
	frames      int
	urgent      bool

	sentAt  time.Duration
	heardAt time.Duration
	gap     time.Duration // between data frames, smoothed
	unheard int           // orders in a row that brought no data
}

// added notes that there is more to order than the last order said.
func (a *ackClock) added(urgent bool) {
	a.final, a.urgent = false, a.urgent || urgent
}

// frame notes a data message. The sender marks the one after which it has
// nothing to send, and needs an answer to it.
func (a *ackClock) frame(now time.Duration, sequence uint16, last bool) {
	if a.echoed && justBefore(sequence, a.echo, 256) {
		return // the same frame, or one that was overtaken
	}
	if a.streaming && sequence == a.echo+1 {
		a.measure(min(now-a.heardAt, maxGapTime))
	}
	a.echo, a.echoed, a.streaming, a.heardAt, a.unheard = sequence, true, !last, now, 0
	a.frames++
	a.urgent = a.urgent || last
}

// overheard notes a broadcast that brought something new.
func (a *ackClock) overheard(now time.Duration) {
	if a.streaming && a.unheard == 0 {
		a.measure(min(now-a.heardAt, maxGapTime))
	}
	a.streaming, a.heardAt, a.unheard = true, now, 0
	a.frames++
}

// measure takes the time between two frames that the sender had ready together,
// which is the channel's doing and not a wait for this receiver. A slowdown is
// believed quickly: needless orders on a crowded channel crowd it further.
func (a *ackClock) measure(gap time.Duration) {
	if gap > 4*a.gap {
		a.gap += (gap - a.gap) / 8
	} else {
		a.gap += (gap - a.gap) / 32
	}
}

func (a *ackClock) deadline(wanting bool) time.Duration {
	switch {
	case a.urgent:
		return 0
	case !wanting:
		return timing.Never
	case a.duplicates >= maxDuplicates,
		a.final && a.frames >= minAckFrames && 2*a.arrived >= a.outstanding,
		!a.final && (a.frames >= slideFrames || a.arrived > 0 && 3*a.arrived >= a.outstanding):
		return 0
	}
	return min(a.silentAt(), a.sentAt+a.longestPause())
}

func (a *ackClock) longestPause() time.Duration {
	return maxAckPause * time.Duration(1+min(a.rivals, 1))
}

// silentAt returns when the lack of data will mean that an order or the
// sender's last frames were lost.
func (a *ackClock) silentAt() time.Duration {
	wait := max(minSilence*time.Duration(1+a.rivals), 16*a.gap)
	backedOff := min(wait+wait*time.Duration(a.unheard)/4, maxBackoff*time.Duration(1+a.rivals))
	return max(a.sentAt, a.heardAt) + max(wait, backedOff)
}

func (a *ackClock) header(now time.Duration) want {
	a.number++
	w := want{number: a.number, echo: a.echo}
	if a.echoed {
		w.flags |= flagEcho
	}
	if now >= min(a.silentAt(), max(a.sentAt, a.heardAt)+a.longestPause()) {
		w.flags |= flagIdle
	}
	return w
}

func (a *ackClock) sent(now time.Duration, outstanding int, final bool) {
	if a.frames == 0 {
		a.unheard++
	}
	a.outstanding, a.final, a.sentAt = outstanding, final, now
	a.arrived, a.duplicates, a.frames, a.urgent = 0, 0, 0, false
}
