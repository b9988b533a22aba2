package bulk

import (
	"bytes"
	"slices"
	"time"

	"broadside/internal/proto/wire"
)

const (
	// maxRepeatSlices is the largest remainder that is sent several times over.
	maxRepeatSlices = 64 * slicesPerBlock
	// lossyBelow is the share of frames delivered under which that is done.
	lossyBelow = 0.9
)

// spareRepeats returns how many more times to go through an order without
// waiting for news. For the last few frames of a transfer on a lossy link, that
// replaces a string of round trips, any of which may be lost in turn.
func (s *Sender) spareRepeats(w *want) int {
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

// Ready reports whether there is something to send. Append may still add nothing, while
// the source lacks a block or a repair waits for other peers' orders; try again when
// either comes.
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
		size, s.probing, s.repeats = choice{slices: 1}, false, 0
		s.reopen(1)
	} else if s.due == 0 {
		s.repeats--
		s.reopen(len(s.states))
	}
	f := filler{frame: frame, limit: min(frameSize(size.slices), maxFrame), size: size, first: -1, now: now}
	s.fill(&f)
	if f.first < 0 {
		return frame, 0
	}
	s.sequence, s.frames = s.sequence+1, min(s.frames+1, sequenceWindow)
	s.sent += uint64(f.payload)
	s.sizer.sent(size)
	unproven := s.group != nil && !s.echoed && s.frames%echoFrames == 1
	if probe || unproven || s.due+s.repeats+s.missed == 0 || s.inFlight() >= maxFlight {
		f.frame[f.first] = wire.LastData
	}
	return f.frame, f.payload
}

func (s *Sender) fill(f *filler) {
	for i := s.current; i < len(s.jobs) && s.fillFrom(f, &s.jobs[i]); i++ {
		if i == s.current && s.jobs[i].cursor == len(s.jobs[i].states) {
			s.current++
		}
	}
}

// next returns the slice that fill would start with.
func (s *Sender) next() (_ run, ok bool) {
	for i := s.current; i < len(s.jobs); i++ {
		j := &s.jobs[i]
		if k := bytes.IndexByte(j.states[j.cursor:], sliceDue); k >= 0 {
			if slice := j.first + uint32(j.cursor+k); s.source.Block(j.key, slice/slicesPerBlock) != nil {
				return run{key: j.key, slice: slice, count: 1}, true
			}
		}
	}
	return run{}, false
}

// reopen makes up to limit slices that were sent due again.
func (s *Sender) reopen(limit int) {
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

// A filler is a data frame in the making.
type filler struct {
	frame    []byte
	limit    int
	size     choice
	first    int // where the first message starts, or -1
	payload  int
	now      time.Duration
	audience seats // of a broadcast
}

// splits reports whether slice starts a block of a large blob that would fit in
// a frame of its own, but not in this one after size bytes. One short frame is
// a small price for keeping blocks and frames in step: then a lost frame leaves
// no half blocks, which the end of the contact would waste.
func (f *filler) splits(j *job, slice uint32, size int) bool {
	return f.size == choice{slices: slicesPerBlock} && slice%slicesPerBlock == 0 && j.layout.Nodes() > 1 &&
		size+j.layout.Len(slice/slicesPerBlock) > f.limit
}

// fillFrom adds a job's due slices, and reports whether the frame may take
// more. A job whose next block is not in memory is passed over.
func (s *Sender) fillFrom(f *filler, j *job) bool {
	for {
		next := bytes.IndexByte(j.states[j.cursor:], sliceDue)
		if next < 0 {
			j.cursor = len(j.states)
			return true
		}
		j.cursor += next
		slice := j.first + uint32(j.cursor)
		start, end := sliceBounds(&j.layout, slice)
		if size := len(f.frame) + wire.MessageHeader + dataHeader; size+end-start > f.limit || f.splits(j, slice, size) {
			return false
		}
		if s.source.Block(j.key, slice/slicesPerBlock) == nil {
			return true
		}
		s.appendRun(f, j)
	}
}

// appendRun adds a message with the due slices from the job's cursor on, of
// which the first is known to fit and to be in memory.
func (s *Sender) appendRun(f *filler, j *job) {
	m := data{sequence: s.sequence + 1, tag: j.key.tag(), slice: j.first + uint32(j.cursor), shared: f.audience != 0}
	frame, begin := wire.Begin(f.frame, wire.Data)
	frame = m.appendHeader(frame)
	var block []byte
	for ; j.cursor < len(j.states); j.cursor++ {
		slice := j.first + uint32(j.cursor)
		start, end := sliceBounds(&j.layout, slice)
		if start == end {
			continue
		}
		if j.states[j.cursor] != sliceDue || len(frame)+end-start > f.limit || f.splits(j, slice, len(frame)) {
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
	if m.shared {
		f.frame[begin] = wire.BroadcastData
		s.group.record(f, s, j, r)
		return
	}
	if f.first < 0 {
		f.first, r.size = begin, f.size
	}
	if len(s.flight) == maxRuns {
		s.flight = slices.Delete(s.flight, 0, maxRuns/2)
		s.sizer.abandon()
	}
	s.flight = append(s.flight, r)
}
