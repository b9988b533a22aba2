package bulk

import "broadside/internal/proto/wire"

const (
	// frameOverhead is the fixed airtime of a frame at 54 Mbit/s, in units of the airtime
	// of one slice.
	frameOverhead = 1.55
	// shrinkBelow is the arrival ratio below which shorter frames are tried. Above 0.62
	// they cannot be better, even if every loss is caused by the frame's length.
	shrinkBelow = 0.55
	// averageFrames is how many frames the arrival ratio is averaged over.
	averageFrames = 128
	// minSample is the fewest frames from which an arrival ratio is calculated.
	minSample = 8

	// trialFrames is the length of a trial. A trial alternates between two frame sizes, so
	// that both meet the same radio conditions.
	trialFrames = 64
	// shrinkMargin is how much better a shorter frame must do in a trial, so that it does
	// not win by chance.
	shrinkMargin = 1.1
	// The number of frames between trials doubles, within these limits, for as long as the
	// trials change nothing.
	minTrialInterval, maxTrialInterval = 64, 2048
)

// frameSize returns the size in bytes of a frame with the given number of slices. It
// leaves room for a separate message for each slice, but a frame with less than a whole
// block never exceeds wire.SmallFrame.
func frameSize(slices uint8) int {
	size := wire.FrameHeader + int(slices)*(wire.MessageHeader+dataHeader+sliceSize)
	if slices < slicesPerBlock {
		return min(size, wire.SmallFrame)
	}
	return size
}

// maxSlices returns how many slices fit in a frame.
func maxSlices(maxFrame int) uint8 {
	return uint8(min((maxFrame-frameSize(1))/sliceSize+1, slicesPerBlock))
}

// A sizeChoice is the size chosen for one frame, and whether it is part of a trial.
type sizeChoice struct {
	slices uint8
	trial  bool
}

// An arrivalCount counts the frames that were sent, and those that arrived.
type arrivalCount struct{ sent, arrived float32 }

func (t *arrivalCount) add(arrived bool) {
	t.sent++
	if arrived {
		t.arrived++
	}
}

// merge adds new samples. First it scales the old ones down, so that they weigh no more
// than averageFrames frames.
func (t *arrivalCount) merge(samples arrivalCount) {
	keep := min(1, averageFrames/t.sent)
	t.sent, t.arrived = t.sent*keep+samples.sent, t.arrived*keep+samples.arrived
}

// ratio returns the fraction of frames that arrived, or 1 if there are too few samples.
func (t arrivalCount) ratio() float32 {
	if t.sent < minSample {
		return 1
	}
	return t.arrived / t.sent
}

// goodput returns how many slices arrive in the airtime of one slice, for frames of
// the given size.
func (t arrivalCount) goodput(slices uint8) float32 {
	return t.arrived / max(t.sent, 1) * float32(slices) / (frameOverhead + float32(slices))
}

// A sizer chooses how many slices go in a frame. Long frames carry more data for the same
// fixed cost. But a poor link loses more of them, and a WiFi card whose real limit is lower
// than it claims loses them all. An outage or a short burst of loss looks the same at
// first, so the size changes only after a trial.
type sizer struct {
	current, largest uint8        // sizes in slices
	recent           arrivalCount // frames of the current size; old samples count less

	candidate        uint8        // the size that is being tried, or 0 if there is no trial
	toSend           int          // frames of the trial that are still to be sent
	currentResults   arrivalCount // the trial's frames of the current size
	candidateResults arrivalCount // the trial's frames of the candidate size
	untilTrial       int          // frames until the next trial
	trialInterval    int          // frames between trials
	triedShorter     bool         // whether the latest trial was of a shorter frame
}

// setMaxFrame resets the sizer if the largest frame now holds a different number of slices.
func (z *sizer) setMaxFrame(maxFrame int) {
	if largest := maxSlices(maxFrame); largest != z.largest {
		*z = sizer{current: largest, largest: largest, trialInterval: minTrialInterval}
	}
}

// choose returns the size of the next frame.
func (z *sizer) choose() sizeChoice {
	switch {
	case z.toSend == 0:
		return sizeChoice{slices: z.current}
	case z.toSend%2 == 0:
		return sizeChoice{slices: z.candidate, trial: true}
	}
	return sizeChoice{slices: z.current, trial: true}
}

// noteSent records that a frame was sent.
func (z *sizer) noteSent(c sizeChoice) {
	if c.trial {
		z.toSend--
	}
}

// noteResult records whether a frame arrived. Results must come in the order in which the
// frames were sent.
func (z *sizer) noteResult(c sizeChoice, arrived bool) {
	switch {
	case !c.trial:
	case c.slices == z.candidate:
		z.candidateResults.add(arrived)
	default:
		z.currentResults.add(arrived)
	}
	if c.slices == z.current {
		z.recent.sent *= 1 - 1.0/averageFrames
		z.recent.arrived *= 1 - 1.0/averageFrames
		z.recent.add(arrived)
	}
	z.untilTrial--
}

// updateTrial ends or starts a trial if one is due. Call it after a batch of calls to
// noteResult.
func (z *sizer) updateTrial() {
	if z.candidate != 0 && z.toSend == 0 && z.currentResults.sent+z.candidateResults.sent >= trialFrames*7/8 {
		z.finishTrial()
	}
	if z.candidate != 0 || z.untilTrial > 0 {
		return
	}
	canShrink := z.current > 1 && z.arrivalRatio() < shrinkBelow
	switch {
	case z.current < z.largest && (z.triedShorter || !canShrink):
		z.candidate, z.triedShorter = z.current+1, false
	case canShrink:
		z.candidate, z.triedShorter = z.current-1, true
	default:
		z.trialInterval = minTrialInterval
		return
	}
	z.toSend = trialFrames
	z.currentResults, z.candidateResults = arrivalCount{}, arrivalCount{}
}

func (z *sizer) finishTrial() {
	threshold := z.currentResults.goodput(z.current)
	if z.triedShorter {
		threshold *= shrinkMargin
	}
	if z.candidateResults.goodput(z.candidate) > threshold {
		z.current = z.candidate
		z.recent = z.candidateResults
		z.trialInterval = minTrialInterval
	} else {
		z.trialInterval = min(2*z.trialInterval, maxTrialInterval)
	}
	z.candidate = 0
	z.untilTrial = z.trialInterval
}

// cancelTrial ends a trial whose results will never be known.
func (z *sizer) cancelTrial() { z.candidate, z.toSend = 0, 0 }

// arrivalRatio returns the fraction of frames of the current size that arrive.
func (z *sizer) arrivalRatio() float32 { return z.recent.ratio() }
