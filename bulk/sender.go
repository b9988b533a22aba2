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
	// Block returns block n, numbered as in certs.Layout, if it is in memory. The bytes are
	// valid until the next call. If the block is not in memory, Block returns nil and
	// starts to load it.
	Block(key Key, n uint32) []byte
}

// The state that a sender keeps for each slice in an order.
const (
	sliceDue       = iota // must be sent
	sliceSent             // was sent, and may still arrive
	sliceHeld             // the receiver has it, or the slice number is unused
	sliceBroadcast        // was broadcast, so the group is responsible for repairing it
)

// A job is the sender's state for one span of the order.
type job struct {
	key    Key
	layout certs.Layout
	first  uint32 // the number of the first slice
	states []byte
	cursor int // no slice before this index is due
}

// A run is a range of consecutive slices that were sent in one frame.
type run struct {
	sequence     uint16
	size         sizeChoice // the size of the frame; set only in the frame's first run
	key          Key
	slice, count uint32
	sentAt       time.Duration
}

const (
	// maxFlight is the most frames that are sent beyond the latest echo. It is enough to
	// keep sending while several orders in a row are lost, and it bounds what is sent to a
	// peer that has driven away.
	maxFlight = 768
	// maxRuns bounds the list of runs in flight. maxFlight alone does not, because probes
	// are sent beyond it.
	maxRuns = 4096
	// maxQueued is more frames than can be in a card's queue and in one round trip.
	maxQueued = 64
)

// A Sender serves one peer's orders. It has no retransmission timer, because the receiver
// orders again when something is lost.
type Sender struct {
	// ReadAhead is how many blocks of an order the source is asked to load before they are
	// needed. NewSender sets it to a whole window.
	ReadAhead int

	source  Source
	order   want
	number  uint16        // the number of the current order
	orderAt time.Duration // when that order arrived

	jobs    []job
	states  []byte // the backing array of the jobs' states
	current int    // no job before this index has a slice due
	due     int    // how many slices are due
	repeats int    // how many more times to resend the slices already sent
	probing bool   // whether the next frame is a one-slice probe that asks for an order

	sequence uint16
	flight   []run // runs not yet known to have arrived or been lost, oldest first
	sizer    sizer
	lacks    wire.Outbox
	sent     uint64

	membership
	peerEvidence
}

// NewSender returns an idle sender. Pass a random firstSequence, so that the peer does not
// mistake the frames after a restart for old ones that were delayed.
func NewSender(source Source, firstSequence uint16) *Sender {
	return &Sender{ReadAhead: wire.Window, source: source, sequence: firstSequence, orderAt: -wire.Timeout, membership: membership{broadcastAt: -wire.Timeout}}
}

// Sent returns how many blob bytes have been sent to the peer, including broadcasts.
func (s *Sender) Sent() uint64 { return s.sent }

// servedByBroadcast reports whether the peer is being served by broadcast.
func (s *Sender) servedByBroadcast(now time.Duration) bool {
	return s.bit != 0 && now-s.broadcastAt < memberTimeout
}

// Active reports whether the peer has an open order that has not timed out.
func (s *Sender) Active(now time.Duration) bool {
	return len(s.jobs) > 0 && now-s.orderAt < wire.Timeout
}

// Handle takes the body of a Want (kind 0x30) from the peer. The new order replaces
// the one before.
func (s *Sender) Handle(now time.Duration, body []byte) error {
	w := &s.order
	if err := w.parse(body); err != nil {
		return err
	}
	if justBefore(w.number, s.number, 16) && now-s.orderAt < maxAckPause {
		return nil // This order is a duplicate, or a later one has overtaken it.
	}
	if err := s.checkOrder(now, w); err != nil {
		return err
	}
	if now-s.orderAt >= wire.Timeout {
		s.flight = s.flight[:0]
		s.sizer.cancelTrial()
	}
	s.number, s.orderAt = w.number, now
	err := s.plan(w)
	if w.flags&flagEcho != 0 {
		s.acknowledge(w.echo)
	}
	if s.group != nil {
		s.group.noteOrder(now, s)
	}
	s.repeats = s.extraPasses(w)
	if s.servedByBroadcast(now) {
		s.repeats = 0
		s.acknowledgeBefore(now - s.group.framesTime(lossFrames))
	}
	for _, r := range s.flight {
		s.due -= s.mark(r, sliceDue, sliceSent)
	}
	// The frames after the echo may be lost, or only queued. One more small frame finds out
	// which, because its echo covers all earlier frames. Being small, it works even on a
	// link that loses all large frames.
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
	s.jobs = s.jobs[:0]
	s.current = 0
	s.due = 0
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

// acknowledge removes the frames up to echo from those in flight. Any of their slices that
// the order still asks for were lost, and so stay due.
func (s *Sender) acknowledge(echo uint16) {
	if len(s.flight) == 0 || echo-s.flight[0].sequence > s.sequence-s.flight[0].sequence {
		return
	}
	oldest, acknowledged := s.flight[0].sequence, 0
	for _, r := range s.flight {
		if r.sequence-oldest > echo-oldest {
			break
		}
		acknowledged++
		if r.size.slices > 0 {
			s.sizer.noteResult(r.size, !s.anyInState(r, sliceDue))
		}
	}
	s.flight = slices.Delete(s.flight, 0, acknowledged)
	s.sizer.updateTrial()
}

// acknowledgeBefore treats the frames sent up to time t as no longer in flight. It is
// needed while broadcasts keep the peer from reporting that it is idle, because then no
// probe finds out what happened to the last frames sent to it alone.
func (s *Sender) acknowledgeBefore(t time.Duration) {
	for _, r := range slices.Backward(s.flight) {
		if r.sentAt <= t {
			s.acknowledge(r.sequence)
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

// anyInState reports whether any slice of r is in the wanted state.
func (s *Sender) anyInState(r run, wanted byte) (found bool) {
	s.visit(r, func(state *byte) { found = found || *state == wanted })
	return found
}

// mark moves the slices of r that are in state from to state to, and returns how many it
// moved.
func (s *Sender) mark(r run, from, to byte) (count int) {
	s.visit(r, func(state *byte) {
		if *state == from {
			*state = to
			count++
		}
	})
	return count
}

// readAhead asks the source to load the first blocks that are due.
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
