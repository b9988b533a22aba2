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
	sliceNotNeeded        // the receiver has it, or the slice number is unused
	sliceBroadcast        // was broadcast, so the group is responsible for repairing it
)

// A spanState is the sender's state for one span of the order.
type spanState struct {
	key    Key
	layout certs.Layout
	first  uint32 // the number of the first slice
	states []byte
	cursor int // no slice before this index is due
}

// A sentRange is a range of consecutive slices that were sent in one frame.
type sentRange struct {
	sequence     uint16
	size         sizeChoice // the size of the frame; set only in the frame's first range
	key          Key
	slice, count uint32
	sentAt       time.Duration
}

const (
	// maxFramesInFlight is the most frames that are sent beyond the latest echo. It is
	// enough to keep sending while several orders in a row are lost, and it bounds what is
	// sent to a peer that has driven away.
	maxFramesInFlight = 768
	// maxSentRanges bounds the list of ranges in flight. maxFramesInFlight alone does not,
	// because probes are sent beyond it.
	maxSentRanges = 4096
	// maxQueued is more frames than can be in a WiFi card's queue and in one round trip.
	maxQueued = 64
)

// A Sender serves one peer's orders. It has no retransmission timer, because the receiver
// orders again when something is lost.
type Sender struct {
	// ReadAhead is how many blocks of an order the source is asked to load before they are
	// needed. NewSender sets it to a whole window.
	ReadAhead int

	source  Source
	order   order
	number  uint16        // the number of the current order
	orderAt time.Duration // when that order arrived

	spans   []spanState
	states  []byte // the backing array of the spans' states
	current int    // no span before this index has a slice due
	due     int    // how many slices are due
	repeats int    // how many more times to resend the slices already sent
	probing bool   // whether the next frame is a one-slice probe that asks for an order

	sequence uint16
	inFlight []sentRange // ranges not yet known to have arrived or been lost, oldest first
	sizer    sizer
	lacks    wire.Outbox
	sent     uint64

	membership
	peerEvidence
}

// NewSender returns an idle sender. Pass a random firstSequence, so that the peer does not
// mistake the frames after a restart for old ones that were delayed.
func NewSender(source Source, firstSequence uint16) *Sender {
	return &Sender{ReadAhead: wire.Window, source: source, sequence: firstSequence, orderAt: -wire.PeerTimeout, membership: membership{broadcastAt: -wire.PeerTimeout}}
}

// Sent returns how many blob bytes have been sent to the peer, including broadcasts.
func (s *Sender) Sent() uint64 { return s.sent }

// servedByBroadcast reports whether the peer is being served by broadcast.
func (s *Sender) servedByBroadcast(now time.Duration) bool {
	return s.bit != 0 && now-s.broadcastAt < memberTimeout
}

// Active reports whether the peer has an open order that has not timed out.
func (s *Sender) Active(now time.Duration) bool {
	return len(s.spans) > 0 && now-s.orderAt < wire.PeerTimeout
}

// Handle takes the body of a Want (kind 0x30) from the peer. The new order replaces
// the one before.
func (s *Sender) Handle(now time.Duration, body []byte) error {
	o := &s.order
	if err := o.parse(body); err != nil {
		return err
	}
	if atOrShortlyBefore(o.number, s.number, 16) && now-s.orderAt < maxOrderPause {
		return nil // This order is a duplicate, or a later one has overtaken it.
	}
	if now < s.guardedUntil && !s.inSequence(o) {
		return wire.ErrOutOfSequence
	}
	s.noteEcho(now, o)
	if now-s.orderAt >= wire.PeerTimeout {
		s.inFlight = s.inFlight[:0]
		s.sizer.cancelTrial()
	}
	s.number, s.orderAt = o.number, now
	err := s.plan(o)
	if o.flags&flagEcho != 0 {
		s.acknowledge(o.echo)
	}
	if s.group != nil {
		s.group.noteOrder(now, s)
	}
	s.repeats = s.extraPasses(o)
	if s.servedByBroadcast(now) {
		s.repeats = 0
		s.acknowledgeBefore(now - s.group.frameTimes(lossFrameTimes))
	}
	for _, r := range s.inFlight {
		s.due -= s.mark(r, sliceDue, sliceSent)
	}
	// The frames after the echo may be lost, or only queued. One more small frame finds out
	// which, because its echo covers all earlier frames. Being small, it works even on a
	// link that loses all large frames.
	s.probing = o.flags&flagIdle != 0 && (s.due == 0 || s.framesInFlight() > maxQueued)
	s.readAhead()
	return err
}

// plan sets the state of every slice in an order, and queues a Lack for each blob that the
// source does not have.
func (s *Sender) plan(o *order) (err error) {
	total := 0
	for _, ordered := range o.spans {
		total += int(ordered.blocks) * slicesPerBlock
	}
	s.states = slices.Grow(s.states[:0], total)
	s.spans = s.spans[:0]
	s.current = 0
	s.due = 0
	for i, ordered := range o.spans {
		size, ok := s.source.Size(ordered.key)
		if !ok {
			if i == 0 || o.spans[i-1].key != ordered.key {
				err = s.lacks.Put(wire.Lack, binary.BigEndian.AppendUint16(ordered.key[:], o.number))
			}
			continue
		}
		sp := spanState{key: ordered.key, layout: certs.NewLayout(size), first: ordered.first * slicesPerBlock}
		if uint64(ordered.first)+uint64(ordered.blocks) > uint64(sp.layout.Blocks()) {
			err = wire.ErrMalformed
			continue
		}
		s.noteBlob(ordered.key, size)
		start := len(s.states)
		for n := range ordered.blocks {
			mask := sliceMask(&sp.layout, ordered.first+n)
			for k := range slicesPerBlock {
				if mask>>k&1 == 0 || ordered.has(len(s.states)-start) {
					s.states = append(s.states, sliceNotNeeded)
				} else {
					s.states = append(s.states, sliceDue)
					s.due++
				}
			}
		}
		sp.states = s.states[start:]
		s.spans = append(s.spans, sp)
	}
	return err
}

// acknowledge removes the frames up to echo from those in flight. Any of their slices that
// the order still asks for were lost, and so stay due.
func (s *Sender) acknowledge(echo uint16) {
	if len(s.inFlight) == 0 || echo-s.inFlight[0].sequence > s.sequence-s.inFlight[0].sequence {
		return
	}
	oldest, acknowledged := s.inFlight[0].sequence, 0
	for _, r := range s.inFlight {
		if r.sequence-oldest > echo-oldest {
			break
		}
		acknowledged++
		if r.size.slices > 0 {
			s.sizer.noteResult(r.size, !s.anyInState(r, sliceDue))
		}
	}
	s.inFlight = slices.Delete(s.inFlight, 0, acknowledged)
	s.sizer.updateTrial()
}

// acknowledgeBefore treats the frames sent up to time t as no longer in flight. It is
// needed while broadcasts keep the peer from reporting that it is idle, because then no
// probe finds out what happened to the last unicast frames.
func (s *Sender) acknowledgeBefore(t time.Duration) {
	for _, r := range slices.Backward(s.inFlight) {
		if r.sentAt <= t {
			s.acknowledge(r.sequence)
			return
		}
	}
}

func (s *Sender) framesInFlight() int {
	if len(s.inFlight) == 0 {
		return 0
	}
	return int(s.sequence-s.inFlight[0].sequence) + 1
}

// visit calls do with the state of each slice of r that is in the order.
func (s *Sender) visit(r sentRange, do func(state *byte)) {
	for i := range s.spans {
		if sp := &s.spans[i]; sp.key == r.key {
			for slice := max(r.slice, sp.first); slice < r.slice+r.count && int(slice-sp.first) < len(sp.states); slice++ {
				do(&sp.states[slice-sp.first])
			}
		}
	}
}

// anyInState reports whether any slice of r is in the given state.
func (s *Sender) anyInState(r sentRange, given byte) (found bool) {
	s.visit(r, func(state *byte) { found = found || *state == given })
	return found
}

// mark moves the slices of r that are in state from to state to, and returns how many it
// moved.
func (s *Sender) mark(r sentRange, from, to byte) (count int) {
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
	for i := s.current; i < len(s.spans); i++ {
		sp := &s.spans[i]
		for k := sp.cursor; k < len(sp.states); k++ {
			if sp.states[k] != sliceDue {
				continue
			}
			left--
			if left < 0 {
				return
			}
			s.source.Block(sp.key, (sp.first+uint32(k))/slicesPerBlock)
			k += slicesPerBlock - 1 - k%slicesPerBlock
		}
	}
}
