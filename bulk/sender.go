package bulk

import (
	"encoding/binary"
	"slices"
	"time"

	"broadside/certs"
	"broadside/internal/proto/wire"
)

// A Source gives a Sender the blobs that this device serves. It never waits
// for a disk.
type Source interface {
	// Size returns the size of a blob, or false if it is not served.
	Size(key Key) (uint64, bool)
	// Block returns block n, numbered as in certs.Layout and good until the next call,
	// if it is in memory. If not, it returns nil and sets about getting it.
	Block(key Key, n uint32) []byte
}

// What a sender knows of each slice in an order.
const (
	sliceDue  = iota
	sliceSent // and may still arrive
	sliceHeld
	sliceShared // was broadcast, and the group sees to its repair
)

// A job is one span of the order.
type job struct {
	key    Key
	layout certs.Layout
	first  uint32 // slice
	states []byte
	cursor int // no slice before this is due
}

// A run is slices that went in the frame with that sequence number.
type run struct {
	sequence     uint16
	size         choice // of the frame; zero after its first run
	key          Key
	slice, count uint32
	sentAt       time.Duration
}

const (
	// maxFlight is how many frames go beyond the echo. It outlasts several lost
	// orders in a row, and bounds what is sent to a peer that has driven off.
	maxFlight = 768
	// maxRuns bounds the runs that are remembered, which probes may add to.
	maxRuns = 4096
	// maxQueued is more frames than a card's queue and a round trip account for.
	maxQueued = 64
)

// A Sender serves one peer's orders. It has no timer: the receiver asks again.
type Sender struct {
	// ReadAhead is how many blocks of an order are asked of the source before
	// their turn. NewSender sets it to a whole window.
	ReadAhead int

	source Source
	order  want
	number uint16        // of the order in force
	heard  time.Duration // when it came

	jobs    []job
	states  []byte // behind the jobs' states
	current int    // no job before this has a slice due
	due     int    // slices
	repeats int    // passes left over what was sent already
	probing bool

	sequence uint16
	flight   []run // not yet known to have arrived or been lost, oldest first
	sizer    sizer
	lacks    wire.Outbox
	sent     uint64

	member
	witness
}

// NewSender returns an idle sender. The first sequence number should be random,
// so that a restart is not taken for reordering.
func NewSender(source Source, firstSequence uint16) *Sender {
	return &Sender{ReadAhead: wire.Window, source: source, sequence: firstSequence, heard: -wire.Timeout, member: member{sharedAt: -wire.Timeout}}
}

// Sent returns how many blob bytes have gone to the peer, alone or among others.
func (s *Sender) Sent() uint64 { return s.sent }

// sharing reports whether the peer is being served by broadcast.
func (s *Sender) sharing(now time.Duration) bool { return s.seat != 0 && now-s.sharedAt < seatLife }

// Active reports whether the peer has an order open that has not lapsed.
func (s *Sender) Active(now time.Duration) bool { return len(s.jobs) > 0 && now-s.heard < wire.Timeout }

// Handle takes the body of a Want (kind 0x30) from the peer. The new order replaces
// the one before.
func (s *Sender) Handle(now time.Duration, body []byte) error {
	w := &s.order
	if err := w.parse(body); err != nil {
		return err
	}
	if justBefore(w.number, s.number, 16) && now-s.heard < maxAckPause {
		return nil // a duplicate, or overtaken
	}
	if err := s.admit(now, w); err != nil {
		return err
	}
	if now-s.heard >= wire.Timeout {
		s.flight = s.flight[:0]
		s.sizer.abandon()
	}
	s.number, s.heard = w.number, now
	err := s.plan(w)
	if w.flags&flagEcho != 0 {
		s.land(w.echo)
	}
	if s.group != nil {
		s.group.ordered(now, s)
	}
	s.repeats = s.spareRepeats(w)
	if s.sharing(now) {
		s.repeats = 0
		s.landBefore(now - s.group.frames(settleFrames))
	}
	for _, r := range s.flight {
		s.due -= s.mark(r, sliceDue, sliceSent)
	}
	// Frames after the echo may be lost or just queued. One small frame more
	// settles it, even where large ones do not pass: its echo covers them all.
	s.probing = w.flags&flagIdle != 0 && (s.due == 0 || s.inFlight() > maxQueued)
	s.readAhead()
	return err
}

// plan turns an order into jobs.
func (s *Sender) plan(w *want) (err error) {
	total := 0
	for _, sp := range w.spans {
		total += int(sp.blocks) * slicesPerBlock
	}
	s.states = slices.Grow(s.states[:0], total)
	s.jobs, s.current, s.due = s.jobs[:0], 0, 0
	for i, sp := range w.spans {
		size, ok := s.source.Size(sp.key)
		if !ok {
			if i == 0 || w.spans[i-1].key != sp.key {
				err = s.lacks.Put(wire.Lack, binary.BigEndian.AppendUint16(sp.key[:], w.number))
			}
			continue
		}
		j := job{key: sp.key, layout: certs.NewLayout(size), first: sp.first * slicesPerBlock}
		if uint64(sp.first)+uint64(sp.blocks) > uint64(j.layout.Blocks()) {
			err = wire.ErrMalformed
			continue
		}
		s.noteBlob(sp.key, size)
		start := len(s.states)
		for n := range sp.blocks {
			mask := sliceMask(&j.layout, sp.first+n)
			for k := range slicesPerBlock {
				if mask>>k&1 == 0 || sp.has(len(s.states)-start) {
					s.states = append(s.states, sliceHeld)
				} else {
					s.states = append(s.states, sliceDue)
					s.due++
				}
			}
		}
		j.states = s.states[start:]
		s.jobs = append(s.jobs, j)
	}
	return err
}

// land forgets the frames up to echo. What the order still lacks of them was
// lost, and so is due again.
func (s *Sender) land(echo uint16) {
	if len(s.flight) == 0 || echo-s.flight[0].sequence > s.sequence-s.flight[0].sequence {
		return
	}
	oldest, landed := s.flight[0].sequence, 0
	for _, r := range s.flight {
		if r.sequence-oldest > echo-oldest {
			break
		}
		landed++
		if r.size.slices > 0 {
			s.sizer.note(r.size, !s.has(r, sliceDue))
		}
	}
	s.flight = slices.Delete(s.flight, 0, landed)
	s.sizer.review()
}

// landBefore is for a peer that broadcasts keep from going idle, so that no probe
// would settle the last frames sent to it alone.
func (s *Sender) landBefore(t time.Duration) {
	for _, r := range slices.Backward(s.flight) {
		if r.sentAt <= t {
			s.land(r.sequence)
			return
		}
	}
}

func (s *Sender) inFlight() int {
	if len(s.flight) == 0 {
		return 0
	}
	return int(s.sequence-s.flight[0].sequence) + 1
}

// visit calls do with the state of each slice of r that is in the order.
func (s *Sender) visit(r run, do func(state *byte)) {
	for i := range s.jobs {
		if j := &s.jobs[i]; j.key == r.key {
			for slice := max(r.slice, j.first); slice < r.slice+r.count && int(slice-j.first) < len(j.states); slice++ {
				do(&j.states[slice-j.first])
			}
		}
	}
}

// has reports whether any slice of r is in a state.
func (s *Sender) has(r run, wanted byte) (found bool) {
	s.visit(r, func(state *byte) { found = found || *state == wanted })
	return found
}

// mark changes the slices of r that are in one state, and returns how many were.
func (s *Sender) mark(r run, from, to byte) (count int) {
	s.visit(r, func(state *byte) {
		if *state == from {
			*state = to
			count++
		}
	})
	return count
}

// readAhead has the source fetch the first blocks that are due.
func (s *Sender) readAhead() {
	left := s.ReadAhead
	for i := s.current; i < len(s.jobs); i++ {
		j := &s.jobs[i]
		for k := j.cursor; k < len(j.states); k++ {
			if j.states[k] != sliceDue {
				continue
			}
			left--
			if left < 0 {
				return
			}
			s.source.Block(j.key, (j.first+uint32(k))/slicesPerBlock)
			k += slicesPerBlock - 1 - k%slicesPerBlock
		}
	}
}
