package bulk

import (
	"time"

	"broadside/internal/proto/timing"
)

const (
	// maxFramesPerOrder is the most data frames between two orders while the receiver
	// wants more than fits in its window.
	maxFramesPerOrder = 128
	// orderDivisor applies in the same case. The next order is due sooner if
	// 1/orderDivisor of the ordered slices have arrived.
	orderDivisor = 3
	// minFramesPerFinalOrder applies once all that is wanted fits in the window. The
	// receiver then orders again when half of the ordered slices have arrived, but no
	// sooner than after this many data frames. Without the limit, the last few slices
	// would cost many orders.
	minFramesPerFinalOrder = 256
	// maxDuplicates is how many slices may arrive twice before the receiver assumes that
	// the sender has missed the last order.
	maxDuplicates = 256
	// maxOrderPause is the longest time between two orders, so it bounds how long a lost
	// slice waits on a slow link. It is doubled if the device has other receivers.
	maxOrderPause = 250 * time.Millisecond

	// minSilence is the shortest time without data that makes the receiver order again.
	minSilence = 8 * time.Millisecond
	// maxBackoff limits how far that time grows while orders bring no data. It is short, so
	// that the transfer resumes quickly when the link returns.
	maxBackoff = 24 * time.Millisecond
	// maxGapTime caps each measurement of the time between two data frames.
	maxGapTime = 50 * time.Millisecond
)

// An orderTimer decides when a receiver sends its order. There is no separate
// acknowledgement, because each order also says what has arrived.
type orderTimer struct {
	number         uint16 // the number of the latest order
	echo           uint16 // the sequence number of the latest data frame, which the next order repeats
	echoed         bool   // whether echo is valid
	streaming      bool   // whether the sender had more to send after that frame
	otherReceivers int    // how many other receivers are active on this device

	// These fields describe the last order and what has happened since.
	outstanding int  // slices that the order asked for
	final       bool // whether the order holds all that is wanted
	arrived     int  // new slices that have arrived
	duplicates  int  // slices that have arrived again
	frames      int  // data frames that have arrived
	dueNow      bool // whether the next order is due at once

	sentAt            time.Duration // when the last order was sent
	heardAt           time.Duration // when data last arrived
	gap               time.Duration // the smoothed time between data frames
	ordersWithoutData int           // orders in a row that brought no data
}

// noteAdded records that there is more to order than the last order asked for.
func (t *orderTimer) noteAdded(dueNow bool) {
	t.final = false
	t.dueNow = t.dueNow || dueNow
}

// noteData records a data message. The flag last means that the sender can send no more
// until it gets an order, so one becomes due at once.
func (t *orderTimer) noteData(now time.Duration, sequence uint16, last bool) {
	if t.echoed && atOrShortlyBefore(sequence, t.echo, 256) {
		return // This frame was seen before, or a later one has overtaken it.
	}
	if t.streaming && sequence == t.echo+1 {
		t.measureGap(min(now-t.heardAt, maxGapTime))
	}
	t.echo, t.echoed = sequence, true
	t.streaming = !last
	t.heardAt = now
	t.ordersWithoutData = 0
	t.frames++
	t.dueNow = t.dueNow || last
}

// noteBroadcast records a broadcast that brought new slices.
func (t *orderTimer) noteBroadcast(now time.Duration) {
	if t.streaming && t.ordersWithoutData == 0 {
		t.measureGap(min(now-t.heardAt, maxGapTime))
	}
	t.streaming = true
	t.heardAt = now
	t.ordersWithoutData = 0
	t.frames++
}

// measureGap updates the smoothed gap. The caller passes only gaps between frames that the
// sender had ready together, so they show the speed of the channel and not a wait for this
// receiver. A much longer gap gets more weight, because needless orders make a busy
// channel even busier.
func (t *orderTimer) measureGap(gap time.Duration) {
	if gap > 4*t.gap {
		t.gap += (gap - t.gap) / 8
	} else {
		t.gap += (gap - t.gap) / 32
	}
}

// deadline returns when the next order is due.
func (t *orderTimer) deadline(wanting bool) time.Duration {
	switch {
	case t.dueNow:
		return 0
	case !wanting:
		return timing.Never
	case t.duplicates >= maxDuplicates,
		t.final && t.frames >= minFramesPerFinalOrder && 2*t.arrived >= t.outstanding,
		!t.final && (t.frames >= maxFramesPerOrder || t.arrived > 0 && orderDivisor*t.arrived >= t.outstanding):
		return 0
	}
	return min(t.silenceDeadline(), t.sentAt+t.longestPause())
}

func (t *orderTimer) longestPause() time.Duration {
	return maxOrderPause * time.Duration(1+min(t.otherReceivers, 1))
}

// silenceDeadline returns the time after which a lack of data means that an order, or the
// sender's last frames, were lost.
func (t *orderTimer) silenceDeadline() time.Duration {
	wait := max(minSilence*time.Duration(1+t.otherReceivers), 16*t.gap)
	backedOff := min(wait+wait*time.Duration(t.ordersWithoutData)/4, maxBackoff*time.Duration(1+t.otherReceivers))
	return max(t.sentAt, t.heardAt) + max(wait, backedOff)
}

// nextHeader returns the header of the next order, and advances the order number.
func (t *orderTimer) nextHeader(now time.Duration) order {
	t.number++
	o := order{number: t.number, echo: t.echo}
	if t.echoed {
		o.flags |= flagEcho
	}
	if now >= min(t.silenceDeadline(), max(t.sentAt, t.heardAt)+t.longestPause()) {
		o.flags |= flagIdle
	}
	return o
}

func (t *orderTimer) noteOrderSent(now time.Duration, outstanding int, final bool) {
	if t.frames == 0 {
		t.ordersWithoutData++
	}
	t.outstanding = outstanding
	t.final = final
	t.sentAt = now
	t.arrived, t.duplicates, t.frames = 0, 0, 0
	t.dueNow = false
}
