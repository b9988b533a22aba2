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
	// Room returns how many more blocks Put can accept. The receiver orders no more than
	// that, so 0 pauses the transfer.
	Room() int
	// Put copies verified block n, numbered as in certs.Layout. It returns false if the
	// sink is full, and the block is then ordered again. If isData is false, the block is a
	// tree node. A node always comes before the blocks under it.
	Put(d *Download, n uint32, block []byte, isData bool) bool
	// Ended reports that d has left the receiver. The download is complete if err is nil.
	Ended(d *Download, err error)
}

// Counts says how much receivers have had to discard, by reason.
type Counts struct {
	Altered   uint64 // blocks that failed their hash
	Duplicate uint64 // bytes that had arrived before
	Unwanted  uint64 // messages and slices that were not ordered, and broadcasts ignored after altered blocks
	Overflow  uint64 // slices and blocks for which there was no room
}

// A Receiver fetches blobs from one peer.
type Receiver struct {
	// window is the most blocks that are ordered at once. It also bounds the memory held
	// for blocks that cannot be checked yet.
	window int

	sink   Sink
	counts *Counts

	queue []*Download
	// active holds the first download with each tag. Another download with the same tag
	// waits until that one has ended.
	active     map[uint32]*Download
	pending    int // buffers in the downloads' pending maps
	free       []*buffer
	progressAt time.Duration // when a block was last verified, or the receiver was idle or paused
	goodBlocks uint64        // how many blocks have been verified
	guard      sequenceGuard

	recent             recentSlices
	alteredByBroadcast int // blocks that failed their hash and had a slice from a broadcast

	timer  orderTimer
	writer orderWriter
}

// NewReceiver returns an idle receiver that adds to counts. Several receivers may use the
// same counts, and counts may be nil. Pass a random firstNumber, so that the peer does not
// mistake the orders after a restart for old ones that were delayed.
func NewReceiver(sink Sink, counts *Counts, firstNumber uint16) *Receiver {
	if counts == nil {
		counts = new(Counts)
	}
	r := &Receiver{window: wire.Window, sink: sink, counts: counts, active: map[uint32]*Download{}}
	r.timer.number = firstNumber
	return r
}

// SetRivals sets how many other receivers are active on this device. The memory for blocks
// is divided among them, and each waits longer for data before it orders again.
func (r *Receiver) SetRivals(count int) {
	const minWindow = 32
	r.window = min(max(2*wire.Window/(1+count), minWindow), wire.Window)
	r.timer.otherReceivers = count
}

// Add queues a download, which must have blocks missing and be in no other receiver.
func (r *Receiver) Add(now time.Duration, d *Download) {
	if len(r.queue) == 0 {
		r.progressAt = now
	}
	i := slices.IndexFunc(r.queue, d.before)
	if i < 0 {
		i = len(r.queue)
	}
	r.timer.noteAdded(len(r.queue) == 0 || d.priority > r.queue[0].priority)
	r.queue = slices.Insert(r.queue, i, d)
	if r.active[d.key.tag()] == nil {
		r.active[d.key.tag()] = d
	}
}

// Remove cancels a download, without calling Sink.Ended. Its unverified blocks are
// discarded.
func (r *Receiver) Remove(d *Download) {
	i := slices.Index(r.queue, d)
	if i < 0 {
		return
	}
	r.queue = slices.Delete(r.queue, i, i+1)
	r.dropPending(d, 0)
	if tag := d.key.tag(); r.active[tag] == d {
		delete(r.active, tag)
		if next := slices.IndexFunc(r.queue, func(o *Download) bool { return o.key.tag() == tag }); next >= 0 {
			r.active[tag] = r.queue[next]
			r.timer.noteAdded(false)
		}
	}
	if len(r.queue) == 0 {
		r.free, r.recent = nil, recentSlices{}
	}
	r.timer.dueNow = r.timer.dueNow || d.missing > 0 || len(r.queue) == 0
}

func (r *Receiver) end(d *Download, err error) {
	r.Remove(d)
	r.sink.Ended(d, err)
}

// Handle takes a Data, LastData, Lack, BroadcastData or Coded message (kinds 0x31 to 0x35)
// from the peer. It keeps no reference to body.
func (r *Receiver) Handle(now time.Duration, kind byte, body []byte) error {
	switch {
	case kind == wire.Data || kind == wire.LastData:
		return r.handleData(now, kind == wire.LastData, body)
	case kind == wire.BroadcastData || kind == wire.Coded:
		return r.handleBroadcast(now, kind, body)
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
	if !r.guard.accepts(now, m.sequence) {
		return wire.ErrOutOfSequence
	}
	goodBefore := r.goodBlocks
	rejectedBefore := r.counts.Altered + r.counts.Unwanted
	echoBefore := r.timer.echo
	r.timer.noteData(now, m.sequence, last && len(r.queue) > 0)
	err = r.storeSlices(now, m)
	rejected := err != nil || r.counts.Altered+r.counts.Unwanted > rejectedBefore
	switch {
	case r.goodBlocks > goodBefore:
		r.guard = sequenceGuard{m.sequence, now + guardTime}
	case now < r.guard.until && !last && rejected && m.sequence-echoBefore > maxQueued:
		// The frame is probably a forgery with a guessed sequence number. If the next order
		// echoed that number, the sender would refuse the order as forged too.
		r.timer.echo = echoBefore
	}
	return err
}

// handleLack ends a download that the peer says it cannot serve. The message is accepted
// only if it answers a recent order and the blob is not arriving. Refusing a true one does
// no harm, because the sender repeats it for each order.
func (r *Receiver) handleLack(now time.Duration, key Key, orderNumber uint16) error {
	switch d := r.active[key.tag()]; {
	case d == nil || d.key != key:
	case now < d.guardedUntil || !atOrShortlyBefore(orderNumber, r.timer.number, lackOrders):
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
	window := min(r.window, r.sink.Room()/(1+r.timer.otherReceivers))
	if window == 0 {
		r.progressAt = now
	}
	for len(r.queue) > 0 && now-r.progressAt >= wire.PeerTimeout {
		r.end(r.queue[0], ErrStalled)
	}
	return r.appendOrder(now, frame, window)
}

// Deadline returns when Append will next have something to add. Any other call may
// change it.
func (r *Receiver) Deadline() time.Duration { return r.timer.deadline(len(r.queue) > 0) }
