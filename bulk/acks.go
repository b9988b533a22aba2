package bulk

import (
	"time"

	"broadside/internal/proto/timing"
)

const (
	// slideFrames is the most data frames between two orders while the receiver wants more
	// than fits in its window.
	slideFrames = 128
	// minAckFrames is the fewest data frames between two orders once all that is wanted
	// fits in the window. An order is then due whenever half of the rest has arrived, and
	// without this limit the last few halves would each cost an order.
	minAckFrames = 256
	// maxDuplicates is how many slices may arrive twice before the receiver assumes that
	// the sender has missed the last order.
	maxDuplicates = 256
	// maxAckPause is the longest time between two orders, so it bounds how long a lost
	// slice waits on a slow link. It is doubled if the device has other receivers.
	maxAckPause = 250 * time.Millisecond

	// minSilence is the shortest time without data that makes the receiver order again.
	minSilence = 8 * time.Millisecond
	// maxBackoff limits how far that time grows while orders bring no data. It is short, so
	// that the transfer resumes quickly when the link returns.
	maxBackoff = 24 * time.Millisecond
	// maxGapTime caps each measurement of the time between two data frames.
	maxGapTime = 50 * time.Millisecond
)

// An ackTimer decides when a receiver sends its order.
type ackTimer struct {
	number         uint16 // the number of the latest order
	echo           uint16 // the sequence number of the latest data frame
	echoed         bool   // whether echo is valid
	streaming      bool   // whether the sender had more to send after that frame
	otherReceivers int    // how many other receivers are active on this device

	// These fields describe the last order and what has happened since.
	outstanding int  // slices that the order asked for
	final       bool // whether the order holds all that is wanted
	arrived     int  // new slices that have arrived
	duplicates  int  // slices that have arrived again
	frames      int  // data frames that have arrived
	urgent      bool // whether the next order is due at once

	sentAt            time.Duration // when the last order was sent
	heardAt           time.Duration // when data last arrived
	gap               time.Duration // the smoothed time between data frames
	ordersWithoutData int           // orders in a row that brought no data
}

// noteAdded records that there is more to order than the last order asked for.
func (a *ackTimer) noteAdded(urgent bool) {
	a.final = false
	a.urgent = a.urgent || urgent
}

// noteData records a data message. The flag last means that the sender can send no more
// until it gets an order, so one becomes due at once.
func (a *ackTimer) noteData(now time.Duration, sequence uint16, last bool) {
	if a.echoed && justBefore(sequence, a.echo, 256) {
		return // This frame was seen before, or a later one has overtaken it.
	}
	if a.streaming && sequence == a.echo+1 {
		a.measureGap(min(now-a.heardAt, maxGapTime))
	}
	a.echo, a.echoed = sequence, true
	a.streaming = !last
	a.heardAt = now
	a.ordersWithoutData = 0
	a.frames++
	a.urgent = a.urgent || last
}

// noteBroadcast records a broadcast that brought new slices.
func (a *ackTimer) noteBroadcast(now time.Duration) {
	if a.streaming && a.ordersWithoutData == 0 {
		a.measureGap(min(now-a.heardAt, maxGapTime))
	}
	a.streaming = true
	a.heardAt = now
	a.ordersWithoutData = 0
	a.frames++
}

// measureGap updates the smoothed gap. The caller passes only gaps between frames that the
// sender had ready together, so they show the speed of the channel and not a wait for this
// receiver. A much longer gap gets more weight, because needless orders make a busy
// channel even busier.
func (a *ackTimer) measureGap(gap time.Duration) {
	if gap > 4*a.gap {
		a.gap += (gap - a.gap) / 8
	} else {
		a.gap += (gap - a.gap) / 32
	}
}

// deadline returns when the next order is due.
func (a *ackTimer) deadline(wanting bool) time.Duration {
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
	return min(a.silenceDeadline(), a.sentAt+a.longestPause())
}

func (a *ackTimer) longestPause() time.Duration {
	return maxAckPause * time.Duration(1+min(a.otherReceivers, 1))
}

// silenceDeadline returns the time after which a lack of data means that an order, or the
// sender's last frames, were lost.
func (a *ackTimer) silenceDeadline() time.Duration {
	wait := max(minSilence*time.Duration(1+a.otherReceivers), 16*a.gap)
	backedOff := min(wait+wait*time.Duration(a.ordersWithoutData)/4, maxBackoff*time.Duration(1+a.otherReceivers))
	return max(a.sentAt, a.heardAt) + max(wait, backedOff)
}

// nextHeader returns the header of the next order, and advances the order number.
func (a *ackTimer) nextHeader(now time.Duration) want {
	a.number++
	w := want{number: a.number, echo: a.echo}
	if a.echoed {
		w.flags |= flagEcho
	}
	if now >= min(a.silenceDeadline(), max(a.sentAt, a.heardAt)+a.longestPause()) {
		w.flags |= flagIdle
	}
	return w
}

func (a *ackTimer) noteOrderSent(now time.Duration, outstanding int, final bool) {
	if a.frames == 0 {
		a.ordersWithoutData++
	}
	a.outstanding = outstanding
	a.final = final
	a.sentAt = now
	a.arrived, a.duplicates, a.frames = 0, 0, 0
	a.urgent = false
}
