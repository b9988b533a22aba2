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
	guardTime = maxAckPause

	// Until a peer has echoed a frame, one frame in echoFrames asks it for an order.
	echoFrames = 16
)

// A peer is sated when it has been sent more than satedCopies times the size of the blobs
// that it has ordered, plus satedMargin bytes.
const (
	satedCopies = 3
	satedMargin = 256 << 10
)

// A peerEvidence is a sender's evidence that its peer is real: whether the peer echoes
// frames, and how much it has ordered.
type peerEvidence struct {
	frames       int           // frames sent to the peer alone, counted up to sequenceWindow
	echoed       bool          // whether the peer has echoed one of those frames
	echoedAt     time.Duration // when it last did
	guardedUntil time.Duration // until then, orders with unexpected numbers are refused

	// keys has a bit for each blob that was ordered. Blobs that map to the same bit count
	// only once, which bounds the set. So that small files cannot hide a large one, large
	// blobs use a separate range of bits, and a blob that is larger than all before it
	// always counts.
	keys         bitset.BitSet
	blobs        int    // how many blobs were counted
	orderedBytes uint64 // their total size in bytes
	largest      uint64 // the size of the largest one
}

func (w *peerEvidence) noteBlob(key Key, size uint64) {
	bit := uint(binary.BigEndian.Uint16(key[:]))
	if size >= satedMargin {
		bit += 1 << 16
	}
	if !w.keys.Test(bit) || size > w.largest {
		w.keys.Set(bit)
		w.blobs++
		w.orderedBytes += size
		w.largest = max(w.largest, size)
	}
}

// checkOrder refuses an order whose numbers suggest that it is not from the peer. It also
// records a valid echo.
func (s *Sender) checkOrder(now time.Duration, w *want) error {
	echoes := w.flags&flagEcho != 0 && int(s.sequence-w.echo) < s.frames
	inSequence := echoes && w.number-s.number <= numberWindow
	if now < s.guardedUntil && !inSequence {
		return wire.ErrOutOfSequence
	}
	if echoes {
		s.guardedUntil = now + guardTime
	}
	if inSequence {
		s.echoed, s.echoedAt = true, now
	}
	return nil
}

// Taking reports whether the peer has recently shown that it receives this sender's
// frames, and is not [Sender.Sated]. An order alone proves nothing, because addresses can
// be made up. So the caller should limit the rate of what it sends to a peer for which
// Taking is false.
func (s *Sender) Taking(now time.Duration) bool {
	return s.echoed && now-s.echoedAt < wire.Timeout && !s.Sated()
}

// Sated reports whether the peer has been sent several times as many bytes as there are in
// all the blobs that it has ordered.
func (s *Sender) Sated() bool { return s.sent > satedCopies*s.orderedBytes+satedMargin }

// Blobs returns approximately how many different blobs the peer has ordered.
func (s *Sender) Blobs() int { return s.blobs }

// A sequenceGuard remembers the latest data frame that brought a good block. Until it
// expires, only frames with a nearby sequence number are accepted.
type sequenceGuard struct {
	sequence uint16
	until    time.Duration
}

func (a sequenceGuard) accepts(now time.Duration, sequence uint16) bool {
	return now >= a.until || sequence-a.sequence+sequenceWindow <= 2*sequenceWindow
}
