package bulk

import (
	"bytes"
	"slices"
	"time"

	"broadside/internal/proto/wire"
)

const (
	// maxRepeatSlices is the size of the largest final order that is sent repeatedly.
	maxRepeatSlices = 64 * slicesPerBlock
	// lossyBelow is the arrival ratio below which a final order is sent repeatedly.
	lossyBelow = 0.9
)

// extraPasses returns how many more times to send an order's slices without waiting for
// the next order. At the end of a transfer on a lossy link, this saves a series of round
// trips, each of which could itself be lost.
func (s *Sender) extraPasses(o *order) int {
	if o.flags&flagFinal == 0 || s.due > maxRepeatSlices {
		return 0
	}
	switch {
	case s.sizer.arrivalRatio() >= lossyBelow:
		return 0
	case s.due > maxRepeatSlices/8:
		return 2
	}
	return 4
}

// Ready reports whether there is something to send. Append may still add nothing, if the
// source does not have a block in memory or a repair is waiting for other peers' orders.
// Try again when the block or an order arrives.
func (s *Sender) Ready(now time.Duration) bool {
	return s.hasUnicastDue(now) || s.lostRanges > 0 && s.Active(now)
}

// hasUnicastDue is like Ready, but ignores the repairs that the group may broadcast.
func (s *Sender) hasUnicastDue(now time.Duration) bool {
	return !s.lacks.Empty() || s.Active(now) && (s.probing || s.due+s.repeats > 0 && s.framesInFlight() < maxFramesInFlight)
}

// Append fills a frame that has no message yet, up to the size agreed with the
// peer, and returns it with the number of blob bytes in it.
func (s *Sender) Append(now time.Duration, frame []byte, maxFrame int) (_ []byte, payload int) {
	if !s.lacks.Empty() {
		return s.lacks.Append(frame), 0
	}
	if !s.hasUnicastDue(now) {
		return frame, 0
	}
	s.sizer.setMaxFrame(maxFrame)
	size := s.sizer.choose()
	probe := s.probing
	if probe {
		size = sizeChoice{slices: 1}
		s.probing = false
		s.repeats = 0
		s.markForResend(1)
	} else if s.due == 0 {
		s.repeats--
		s.markForResend(len(s.states))
	}
	f := frameBuilder{frame: frame, limit: min(frameSize(size.slices), maxFrame), size: size, first: -1, now: now}
	s.fill(&f)
	if f.first < 0 {
		return frame, 0
	}
	s.sequence++
	s.frames = min(s.frames+1, sequenceWindow)
	s.sent += uint64(f.payload)
	s.sizer.noteSent(size)
	needsEcho := s.group != nil && !s.echoed && s.frames%echoFrames == 1
	if probe || needsEcho || s.due+s.repeats+s.lostRanges == 0 || s.framesInFlight() >= maxFramesInFlight {
		f.frame[f.first] = wire.LastData
	}
	return f.frame, f.payload
}

func (s *Sender) fill(f *frameBuilder) {
	for i := s.current; i < len(s.spans); i++ {
		hasRoom := s.fillFrom(f, &s.spans[i])
		if !hasRoom {
			return
		}
		if i == s.current && s.spans[i].cursor == len(s.spans[i].states) {
			s.current++
		}
	}
}

// findOrLoadNextDue returns the slice that fill would start with. Like fill, it skips a
// span whose next block is not in memory, and makes the source start to load that block.
func (s *Sender) findOrLoadNextDue() (_ sentRange, ok bool) {
	for i := s.current; i < len(s.spans); i++ {
		sp := &s.spans[i]
		if k := bytes.IndexByte(sp.states[sp.cursor:], sliceDue); k >= 0 {
			slice := sp.first + uint32(sp.cursor+k)
			block := s.source.Block(sp.key, slice/slicesPerBlock)
			if block != nil {
				return sentRange{key: sp.key, slice: slice, count: 1}, true
			}
		}
	}
	return sentRange{}, false
}

// markForResend makes slices that were already sent due again, until limit slices are due.
func (s *Sender) markForResend(limit int) {
	for i, state := range s.states {
		if state == sliceSent && s.due < limit {
			s.states[i] = sliceDue
			s.due++
		}
	}
	s.rewind()
}

func (s *Sender) rewind() {
	s.current = 0
	for i := range s.spans {
		s.spans[i].cursor = 0
	}
}

// A frameBuilder holds a data frame while it is being filled.
type frameBuilder struct {
	frame      []byte
	limit      int // the most bytes that the frame may have
	size       sizeChoice
	first      int // the offset of the first message, or -1 if there is none yet
	payload    int // blob bytes in the frame
	now        time.Duration
	recipients memberSet // the members that a broadcast is for; empty for a unicast
}

// wouldSplitBlock reports whether slice starts a block of a large blob that would fit in
// an empty frame, but does not fit in this one after size bytes. The frame is then sent
// short, to keep blocks aligned with frames. That way a lost frame leaves no incomplete
// blocks, which would be wasted when the contact ends.
func (f *frameBuilder) wouldSplitBlock(sp *spanState, slice uint32, size int) bool {
	return f.size == sizeChoice{slices: slicesPerBlock} && slice%slicesPerBlock == 0 && sp.layout.Nodes() > 1 &&
		size+sp.layout.Len(slice/slicesPerBlock) > f.limit
}

// fillFrom adds a span's due slices, and reports whether the frame has room for more. A
// span whose next block is not in memory is skipped.
func (s *Sender) fillFrom(f *frameBuilder, sp *spanState) bool {
	for {
		next := bytes.IndexByte(sp.states[sp.cursor:], sliceDue)
		if next < 0 {
			sp.cursor = len(sp.states)
			return true
		}
		sp.cursor += next
		slice := sp.first + uint32(sp.cursor)
		start, end := sliceBounds(&sp.layout, slice)
		if size := len(f.frame) + wire.MessageHeader + dataHeader; size+end-start > f.limit || f.wouldSplitBlock(sp, slice, size) {
			return false
		}
		block := s.source.Block(sp.key, slice/slicesPerBlock)
		if block == nil {
			return true
		}
		s.appendSlices(f, sp)
	}
}

// appendSlices adds one message with the consecutive due slices from the span's cursor on.
// The caller has checked that the first slice fits and is in memory.
func (s *Sender) appendSlices(f *frameBuilder, sp *spanState) {
	m := data{sequence: s.sequence + 1, tag: sp.key.tag(), slice: sp.first + uint32(sp.cursor), broadcast: f.recipients != 0}
	frame, begin := wire.Begin(f.frame, wire.Data)
	frame = m.appendHeader(frame)
	var block []byte
	for ; sp.cursor < len(sp.states); sp.cursor++ {
		slice := sp.first + uint32(sp.cursor)
		start, end := sliceBounds(&sp.layout, slice)
		if start == end {
			continue
		}
		if sp.states[sp.cursor] != sliceDue || len(frame)+end-start > f.limit || f.wouldSplitBlock(sp, slice, len(frame)) {
			break
		}
		if block == nil || start == 0 {
			block = s.source.Block(sp.key, slice/slicesPerBlock)
			if block == nil {
				break
			}
		}
		frame = append(frame, block[start:end]...)
		sp.states[sp.cursor] = sliceSent
		s.due--
		f.payload += end - start
	}
	r := sentRange{sequence: m.sequence, key: sp.key, slice: m.slice, count: sp.first + uint32(sp.cursor) - m.slice, sentAt: f.now}
	f.frame = wire.End(frame, begin)
	if m.broadcast {
		f.frame[begin] = wire.BroadcastData
		s.group.addUnrepaired(f, s, sp, r)
		return
	}
	if f.first < 0 {
		f.first = begin
		r.size = f.size
	}
	if len(s.inFlight) == maxSentRanges {
		s.inFlight = slices.Delete(s.inFlight, 0, maxSentRanges/2)
		s.sizer.cancelTrial()
	}
	s.inFlight = append(s.inFlight, r)
}
