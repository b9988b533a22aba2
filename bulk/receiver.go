package bulk

import (
	"encoding/binary"
	"errors"
	"slices"
	"time"

	"broadside/internal/proto/wire"
)

// The reasons, besides certs.ErrAltered, for which a download ends early.
var (
	ErrLacking = errors.New("the peer does not have the blob")
	ErrStalled = errors.New("the peer has stopped sending")
)

// A Sink takes what a Receiver has verified. Room and Put must not call the Receiver.
type Sink interface {
	// Room returns how many more blocks Put can take. No more are ordered, so 0 pauses
	// the transfer.
	Room() int
	// Put copies verified block n, numbered as in certs.Layout, or returns false if it
	// is full; the block is then ordered again. One that is not data is a tree node, and
	// comes before the blocks under it.
	Put(d *Download, n uint32, block []byte, isData bool) bool
	// Ended says that d has left the receiver: complete if err is nil.
	Ended(d *Download, err error)
}

// Counts are what receivers have had to throw away.
type Counts struct {
	Altered   uint64 // blocks that failed their hash
	Duplicate uint64 // bytes that had arrived before
	Unwanted  uint64 // messages for blocks that were not ordered
	Overflow  uint64 // slices and blocks for which there was no room
}

// A Receiver fetches blobs from one peer.
type Receiver struct {
	// share is the window in blocks. It also bounds the memory held for blocks
	// that cannot be checked yet.
	share int

	sink   Sink
	counts *Counts

	queue []*Download
	// active is the first download of each tag. Another with the same content
	// waits its turn.
	active   map[uint32]*Download
	pending  int // buffers in the downloads' pending maps
	free     []*buffer
	progress time.Duration // when a block was last verified, or could not have been
	good     uint64        // blocks verified
	anchor   anchor

	recent   history
	misheard int // blocks that failed their hash and came in part by broadcast

	acks  ackClock
	order orderWriter
}

// NewReceiver returns an idle receiver that adds to counts, which several may share,
// or which may be nil. The number of its first order should be random, so that a restart
// is not taken for reordering.
func NewReceiver(sink Sink, counts *Counts, firstNumber uint16) *Receiver {
	if counts == nil {
		counts = new(Counts)
	}
	r := &Receiver{share: wire.Window, sink: sink, counts: counts, active: map[uint32]*Download{}}
	r.acks.number = firstNumber
	return r
}

// SetRivals says how many other receivers are at work on this device. They share
// the memory for blocks, and each is more patient with its sender.
func (r *Receiver) SetRivals(count int) {
	const leastShare = 32
	r.share, r.acks.rivals = min(max(2*wire.Window/(1+count), leastShare), wire.Window), count
}

// Add queues a download, which must have blocks missing and be in no other receiver.
func (r *Receiver) Add(now time.Duration, d *Download) {
	if len(r.queue) == 0 {
		r.progress = now
	}
	i := slices.IndexFunc(r.queue, d.before)
	if i < 0 {
		i = len(r.queue)
	}
	r.acks.added(len(r.queue) == 0 || d.priority > r.queue[0].priority)
	r.queue = slices.Insert(r.queue, i, d)
	if r.active[d.key.tag()] == nil {
		r.active[d.key.tag()] = d
	}
}

// Remove takes a download out, without a call to Sink.Ended. What it had not
// verified is lost.
func (r *Receiver) Remove(d *Download) {
	i := slices.Index(r.queue, d)
	if i < 0 {
		return
	}
	r.queue = slices.Delete(r.queue, i, i+1)
	r.dropPending(d, 0)
	if tag := d.key.tag(); r.active[tag] == d {
		delete(r.active, tag)
		if twin := slices.IndexFunc(r.queue, func(o *Download) bool { return o.key.tag() == tag }); twin >= 0 {
			r.active[tag] = r.queue[twin]
			r.acks.added(false)
		}
	}
	if len(r.queue) == 0 {
		r.free, r.recent = nil, history{}
	}
	r.acks.urgent = r.acks.urgent || d.missing > 0 || len(r.queue) == 0
}

func (r *Receiver) end(d *Download, err error) {
	r.Remove(d)
	r.sink.Ended(d, err)
}

// Handle takes a Data, Last data, Lack, Shared or Coded message (kinds 0x31 to 0x35)
// from the peer. It keeps no reference to body.
func (r *Receiver) Handle(now time.Duration, kind byte, body []byte) error {
	switch {
	case kind == wire.Data || kind == wire.LastData:
		return r.handleData(now, kind == wire.LastData, body)
	case kind == wire.BroadcastData || kind == wire.Coded:
		return r.overhear(now, kind, body)
	case kind == wire.Lack && len(body) >= wire.LackSize:
		return r.handleLack(now, Key(body), binary.BigEndian.Uint16(body[len(Key{}):]))
	}
	return wire.ErrMalformed
}

func (r *Receiver) handleData(now time.Duration, last bool, body []byte) error {
	m, err := parseData(body)
	if err != nil {
		return err
	}
	if !r.anchor.admits(now, m.sequence) {
		return wire.ErrOutOfSequence
	}
	good, wrong, acks := r.good, r.counts.Altered+r.counts.Unwanted, r.acks
	r.acks.frame(now, m.sequence, last && len(r.queue) > 0)
	err = r.take(now, m)
	switch {
	case r.good > good:
		r.anchor = anchor{m.sequence, now + guardTime}
	case now < r.anchor.until && !last && (err != nil || r.counts.Altered+r.counts.Unwanted > wrong) && m.sequence-acks.echo > maxQueued:
		r.acks.echo = acks.echo // a lucky guess must not make the next order look like one
	}
	return err
}

// handleLack believes only an answer to a late order, and not while the blob
// arrives. If it is true, it will be said again.
func (r *Receiver) handleLack(now time.Duration, key Key, order uint16) error {
	switch d := r.active[key.tag()]; {
	case d == nil || d.key != key:
	case now < d.flowingUntil || !justBefore(order, r.acks.number, lackOrders):
		return wire.ErrOutOfSequence
	default:
		r.end(d, ErrLacking)
	}
	return nil
}

// Append adds a Want to a frame if one is due, and ends the downloads of a peer that
// has stalled. It needs a frame with no other message, since the order may fill it.
func (r *Receiver) Append(now time.Duration, frame []byte) []byte {
	if r.Deadline() > now {
		return frame
	}
	window := min(r.share, r.sink.Room()/(1+r.acks.rivals))
	if window == 0 {
		r.progress = now
	}
	for len(r.queue) > 0 && now-r.progress >= wire.Timeout {
		r.end(r.queue[0], ErrStalled)
	}
	return r.appendOrder(now, frame, window)
}

// Deadline returns when Append will next have something to add. Any other call may
// change it.
func (r *Receiver) Deadline() time.Duration { return r.acks.deadline(len(r.queue) > 0) }
