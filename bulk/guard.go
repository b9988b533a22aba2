package bulk

import (
	"encoding/binary"
	"time"

	"github.com/bits-and-blooms/bitset"

	"broadside/internal/proto/wire"
)

// Anyone can send a frame with a peer's address. So while a transfer is going well, each
// side accepts only messages whose numbers are close to the expected ones, which replayed
// or guessed messages seldom are. When the transfer is not going well, any number is
// accepted, because the peer may have restarted.
const (
	// sequenceWindow is larger than the number of frames that can be in flight.
	sequenceWindow = 1024
	// numberWindow is larger than the number of orders that can be lost in guardTime.
	numberWindow = 256
	// lackOrders is how many of the latest orders a Lack message may answer.
	lackOrders = 8
	// guardTime is how long numbers are checked after the transfer last went well.
	guardTime = maxOrderPause

	// Until a peer has echoed a frame, one frame in echoFrames asks it for an order.
	echoFrames = 16
)

// A peer is oversupplied when it has been sent more than oversupplyCopies times the size
// of the blobs that it has ordered, plus oversupplyMargin bytes.
const (
	oversupplyCopies = 3
	oversupplyMargin = 256 << 10
)

// A peerEvidence is a sender's evidence that its peer is real: whether the peer echoes
// frames, and how much it has ordered.
type peerEvidence struct {
	frames       int           // unicast frames sent to the peer, counted up to sequenceWindow
	echoed       bool          // whether the peer has echoed one of those frames
	echoedAt     time.Duration // when it last did
	guardedUntil time.Duration // until then, orders with unexpected numbers are refused

	// keys is an approximate set of the ordered blobs, with a bounded size. Blobs that map
	// to the same bit count only once. Large blobs have their own range of bits, so that a
	// collision with a small blob cannot hide them. A blob that is larger than all earlier
	// ones always counts.
	keys         bitset.BitSet
	blobs        int    // how many blobs were counted
	orderedBytes uint64 // their total size in bytes
	largest      uint64 // the size of the largest one
}

func (e *peerEvidence) noteBlob(key Key, size uint64) {
	bit := uint(binary.BigEndian.Uint16(key[:]))
	if size >= oversupplyMargin {
		bit += 1 << 16
	}
	if !e.keys.Test(bit) || size > e.largest {
		e.keys.Set(bit)
		e.blobs++
		e.orderedBytes += size
		e.largest = max(e.largest, size)
	}
}

// echoesSentFrame reports whether an order echoes one of the latest frames sent to the
// peer.
func (s *Sender) echoesSentFrame(o *order) bool {
	return o.flags&flagEcho != 0 && int(s.sequence-o.echo) < s.frames
}

// inSequence reports whether both the echo and the number of an order are close to the
// expected ones. If they are not, the order may not be from the peer.
func (s *Sender) inSequence(o *order) bool {
	return s.echoesSentFrame(o) && o.number-s.number <= numberWindow
}

// noteEcho records the echo of an accepted order. Call it before s.number is updated.
func (s *Sender) noteEcho(now time.Duration, o *order) {
	if s.echoesSentFrame(o) {
		s.guardedUntil = now + guardTime
	}
	if s.inSequence(o) {
		s.echoed, s.echoedAt = true, now
	}
}

// Taking reports whether the peer is acknowledging data: it has recently echoed one of
// this sender's frames, and is not [Sender.Sated]. An order alone proves nothing, because
// addresses can be made up. So the caller should limit the rate of what it sends to a peer
// for which Taking is false.
func (s *Sender) Taking(now time.Duration) bool {
	return s.echoed && now-s.echoedAt < wire.PeerTimeout && !s.Sated()
}

// Sated reports whether the peer is oversupplied: it has been sent several times as many
// bytes as there are in all the blobs that it has ordered.
func (s *Sender) Sated() bool { return s.sent > oversupplyCopies*s.orderedBytes+oversupplyMargin }

// Blobs returns approximately how many different blobs the peer has ordered.
func (s *Sender) Blobs() int { return s.blobs }

// A sequenceGuard remembers the latest data frame that brought a good block. Until it
// expires, only frames with a nearby sequence number are accepted.
type sequenceGuard struct {
	sequence uint16
	until    time.Duration
}

func (g sequenceGuard) accepts(now time.Duration, sequence uint16) bool {
	return now >= g.until || sequence-g.sequence+sequenceWindow <= 2*sequenceWindow
}
