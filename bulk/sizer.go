package bulk

import "broadside/internal/wire"

const (
	// frameOverhead is a frame's fixed airtime at 54 Mbit/s, in slices.
	frameOverhead = 1.55
	// shrinkBelow is the delivery under which a shorter frame can pay, even if
	// every loss is due to length. Above it none is tried.
	shrinkBelow = 0.6
	// trialEvery is how many frames go for each one of another size.
	trialEvery = 12
	// memory is the weight of a size's past, in frames of that size.
	memory = 96
	// minTrials is how many frames a size needs to be judged.
	minTrials = 8
)

// frameSize returns the size of a frame of so many slices, with room for each
// to be a run of its own.
func frameSize(slices uint8) int {
	return wire.FrameHeader + int(slices)*(wire.MessageHeader+dataHeader+sliceSize)
}

// A sizer chooses how many slices go in a frame. Long frames carry more for
// their fixed cost, but a poor link loses more of them, and a card that takes
// less than it claims loses them all.
type sizer struct {
	sizes   [slicesPerBlock + 1]struct{ sent, delivered float32 }
	current uint8
	turn    int
}

// choose returns the number of slices for the next frame.
func (z *sizer) choose(maxFrame int) uint8 {
	largest := uint8(min((maxFrame-frameSize(1))/sliceSize+1, slicesPerBlock))
	if z.current == 0 || z.current > largest {
		z.current = largest
	}
	z.turn++
	switch {
	case z.current < largest && z.turn%trialEvery == 0:
		return z.current + 1
	case z.current > 1 && z.delivery() < shrinkBelow && z.turn%trialEvery == trialEvery/2:
		return z.current - 1
	}
	return z.current
}

// note takes the fate of a frame, and moves to its size if that does better.
func (z *sizer) note(size uint8, delivered bool) {
	// Every size forgets at the same pace, so that they are compared over the
	// same stretch of road.
	for i := range z.sizes {
		z.sizes[i].sent *= 1 - 1.0/(2*memory)
		z.sizes[i].delivered *= 1 - 1.0/(2*memory)
	}
	z.sizes[size].sent++
	if delivered {
		z.sizes[size].delivered++
	}
	if size != z.current && z.sizes[size].sent >= minTrials && z.yield(size) > z.yield(z.current) {
		z.current = size
	}
}

// delivery returns the share of frames of the current size that arrive.
func (z *sizer) delivery() float32 {
	if s := z.sizes[z.current]; s.sent >= minTrials {
		return s.delivered / s.sent
	}
	return 1
}

// yield returns the slices delivered for each slice's worth of airtime.
func (z *sizer) yield(size uint8) float32 {
	s := z.sizes[size]
	return s.delivered / max(s.sent, 1) * float32(size) / (frameOverhead + float32(size))
}
