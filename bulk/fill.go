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
	// lossyBelow is the delivery ratio below which a final order is sent repeatedly.
	lossyBelow = 0.9
)

// extraPasses returns how many more times to send an order's slices without waiting for
// the next order. At the end of a transfer on a lossy link, this saves a series of round
// trips, each of which could itself be lost.
func (s *Sender) extraPasses(w *want) int {
	if w.flags&flagFinal == 0 || s.due > maxRepeatSlices {
		return 0
	}
	switch delivery := s.sizer.delivery(); {
	case delivery >= lossyBelow:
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
	return s.ready(now) || s.missed > 0 && s.Active(now)
}

func (s *Sender) ready(now time.Duration) bool {
	return !s.lacks.Empty() || s.Active(now) && (s.probing || s.due+s.repeats > 0 && s.inFlight() < maxFlight)
}

// Append fills a frame that has no message yet, up to the size agreed with the
// peer, and returns it with the number of blob bytes in it.
func (s *Sender) Append(now time.Duration, frame []byte, maxFrame int) (_ []byte, payload int) {
	if !s.lacks.Empty() {
		return s.lacks.Append(frame), 0
	}
	if !s.ready(now) {
		return frame, 0
	}
	size, probe := s.sizer.choose(maxFrame), s.probing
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
	if probe || needsEcho || s.due+s.repeats+s.missed == 0 || s.inFlight() >= maxFlight {
		f.frame[f.first] = wire.LastData
	}
	return f.frame, f.payload
}

func (s *Sender) fill(f *frameBuilder) {
	for i := s.current; i < len(s.jobs); i++ {
		hasRoom := s.fillFrom(f, &s.jobs[i])
		if !hasRoom {
			return
		}
		if i == s.current && s.jobs[i].cursor == len(s.jobs[i].states) {
			s.current++
		}
	}
}

// nextDue returns the slice that fill would start with.
func (s *Sender) nextDue() (_ run, ok bool) {
	for i := s.current; i < len(s.jobs); i++ {
		j := &s.jobs[i]
		if k := bytes.IndexByte(j.states[j.cursor:], sliceDue); k >= 0 {
			slice := j.first + uint32(j.cursor+k)
			block := s.source.Block(j.key, slice/slicesPerBlock)
			if block != nil {
				return run{key: j.key, slice: slice, count: 1}, true
			}
		}
	}
	return run{}, false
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
	for i := range s.jobs {
		s.jobs[i].cursor = 0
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
func (f *frameBuilder) wouldSplitBlock(j *job, slice uint32, size int) bool {
	return f.size == sizeChoice{slices: slicesPerBlock} && slice%slicesPerBlock == 0 && j.layout.Nodes() > 1 &&
		size+j.layout.Len(slice/slicesPerBlock) > f.limit
}

// fillFrom adds a job's due slices, and reports whether the frame has room for more. A job
// whose next block is not in memory is skipped.
func (s *Sender) fillFrom(f *frameBuilder, j *job) bool {
	for {
		next := bytes.IndexByte(j.states[j.cursor:], sliceDue)
		if next < 0 {
			j.cursor = len(j.states)
			return true
		}
		j.cursor += next
		slice := j.first + uint32(j.cursor)
		start, end := sliceBounds(&j.layout, slice)
		if size := len(f.frame) + wire.MessageHeader + dataHeader; size+end-start > f.limit || f.wouldSplitBlock(j, slice, size) {
			return false
		}
		block := s.source.Block(j.key, slice/slicesPerBlock)
		if block == nil {
			return true
		}
		s.appendRun(f, j)
	}
}

// appendRun adds one message with the consecutive due slices from the job's cursor on. The
// caller has checked that the first slice fits and is in memory.
func (s *Sender) appendRun(f *frameBuilder, j *job) {
	m := data{sequence: s.sequence + 1, tag: j.key.tag(), slice: j.first + uint32(j.cursor), broadcast: f.recipients != 0}
	frame, begin := wire.Begin(f.frame, wire.Data)
	frame = m.appendHeader(frame)
	var block []byte
	for ; j.cursor < len(j.states); j.cursor++ {
		slice := j.first + uint32(j.cursor)
		start, end := sliceBounds(&j.layout, slice)
		if start == end {
			continue
		}
		if j.states[j.cursor] != sliceDue || len(frame)+end-start > f.limit || f.wouldSplitBlock(j, slice, len(frame)) {
			break
		}
		if block == nil || start == 0 {
			block = s.source.Block(j.key, slice/slicesPerBlock)
			if block == nil {
				break
			}
		}
		frame = append(frame, block[start:end]...)
		j.states[j.cursor] = sliceSent
		s.due--
		f.payload += end - start
	}
	r := run{sequence: m.sequence, key: j.key, slice: m.slice, count: j.first + uint32(j.cursor) - m.slice, sentAt: f.now}
	f.frame = wire.End(frame, begin)
	if m.broadcast {
		f.frame[begin] = wire.BroadcastData
		s.group.logPieces(f, s, j, r)
		return
	}
	if f.first < 0 {
		f.first = begin
		r.size = f.size
	}
	if len(s.flight) == maxRuns {
		s.flight = slices.Delete(s.flight, 0, maxRuns/2)
		s.sizer.cancelTrial()
	}
	s.flight = append(s.flight, r)
}
