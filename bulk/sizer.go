package bulk

import "broadside/internal/proto/wire"

const (
	// frameOverhead is a frame's fixed airtime at 54 Mbit/s, in slices.
	frameOverhead = 1.55
	// shrinkBelow is the delivery under which shorter frames are tried. Above
	// 0.62 they cannot pay, even if every loss is due to length.
	shrinkBelow = 0.55
	// memory is how many frames the delivery is averaged over.
	memory = 128
	// minSample is how many frames it takes to say anything about delivery.
	minSample = 8

	// A trial sends trialFrames, of two sizes in turn, so both meet the same air.
	trialFrames = 64
	// shrinkMargin is the gain that a shorter frame must show, lest chance pick it.
	shrinkMargin = 1.1
	// The frames between trials double while trials change nothing.
	minRest, maxRest = 64, 2048
)

// frameSize returns the size of a frame of so many slices, with room for each
// to be a run of its own if that does not make a small frame a large one.
func frameSize(slices uint8) int {
	size := wire.FrameHeader + int(slices)*(wire.MessageHeader+dataHeader+sliceSize)
	if slices < slicesPerBlock {
		return min(size, wire.SmallFrame)
	}
	return size
}

// mostSlices returns how many slices fit in a frame.
func mostSlices(maxFrame int) uint8 {
	return uint8(min((maxFrame-frameSize(1))/sliceSize+1, slicesPerBlock))
}

// A choice is the size of one frame.
type choice struct {
	slices uint8
	trial  bool
}

// A tally counts frames.
type tally struct{ sent, delivered float32 }

func (t *tally) add(delivered bool) {
	t.sent++
	if delivered {
		t.delivered++
	}
}

// merge adds the latest frames, beside which the past counts as memory at most.
func (t *tally) merge(news tally) {
	keep := min(1, memory/t.sent)
	t.sent, t.delivered = t.sent*keep+news.sent, t.delivered*keep+news.delivered
}

// share returns the share of frames that arrive.
func (t tally) share() float32 {
	if t.sent < minSample {
		return 1
	}
	return t.delivered / t.sent
}

// yield returns the slices delivered for each slice's worth of airtime.
func (t tally) yield(slices uint8) float32 {
	return t.delivered / max(t.sent, 1) * float32(slices) / (frameOverhead + float32(slices))
}

// A sizer chooses how many slices go in a frame. Long frames carry more for
// their fixed cost, but a poor link loses more of them, and a card that takes
// less than it claims loses them all. A drop-out or a short burst of loss looks
// the same at first, so the size changes only after a trial.
type sizer struct {
	current, largest uint8
	recent           tally // of the current size, with the past fading

	rival       uint8 // the size on trial, or 0
	toSend      int
	ours, other tally
	rest, pause int  // frames until the next trial, and between trials
	shrank      bool // the last trial was of a shorter frame
}

func (z *sizer) choose(maxFrame int) choice {
	if largest := mostSlices(maxFrame); largest != z.largest {
		*z = sizer{current: largest, largest: largest, pause: minRest}
	}
	switch {
	case z.toSend == 0:
		return choice{slices: z.current}
	case z.toSend%2 == 0:
		return choice{slices: z.rival, trial: true}
	}
	return choice{slices: z.current, trial: true}
}

// sent notes that a frame went out.
func (z *sizer) sent(c choice) {
	if c.trial {
		z.toSend--
	}
}

// note takes the fate of a frame. They come in the order of sending.
func (z *sizer) note(c choice, delivered bool) {
	switch {
	case !c.trial:
	case c.slices == z.rival:
		z.other.add(delivered)
	default:
		z.ours.add(delivered)
	}
	if c.slices == z.current {
		z.recent.sent *= 1 - 1.0/memory
		z.recent.delivered *= 1 - 1.0/memory
		z.recent.add(delivered)
	}
	z.rest--
}

// review ends or starts a trial if that is due. Call it after a batch of notes.
func (z *sizer) review() {
	if z.rival != 0 && z.toSend == 0 && z.ours.sent+z.other.sent >= trialFrames*7/8 {
		z.conclude()
	}
	if z.rival != 0 || z.rest > 0 {
		return
	}
	canShrink := z.current > 1 && z.delivery() < shrinkBelow
	switch {
	case z.current < z.largest && (z.shrank || !canShrink):
		z.rival, z.shrank = z.current+1, false
	case canShrink:
		z.rival, z.shrank = z.current-1, true
	default:
		z.pause = minRest
		return
	}
	z.toSend, z.ours, z.other = trialFrames, tally{}, tally{}
}

func (z *sizer) conclude() {
	bar := z.ours.yield(z.current)
	if z.shrank {
		bar *= shrinkMargin
	}
	if z.other.yield(z.rival) > bar {
		z.current, z.recent, z.pause = z.rival, z.other, minRest
	} else {
		z.pause = min(2*z.pause, maxRest)
	}
	z.rival, z.rest = 0, z.pause
}

// abandon ends a trial whose frames will never be heard of.
func (z *sizer) abandon() { z.rival, z.toSend = 0, 0 }

// delivery returns the share of frames of the current size that arrive.
func (z *sizer) delivery() float32 { return z.recent.share() }
