package bulk

import (
	"encoding/binary"
	"time"

	"github.com/bits-and-blooms/bitset"

	"broadside/internal/proto/wire"
)

// Anyone can send in a peer's name. So while a transfer is going well, each side
// takes only what fits its numbers, which a recording or a guess seldom does. When
// it is not, they take anything, for the peer may have restarted.
const (
	// sequenceWindow is more frames than can be on their way.
	sequenceWindow = 1024
	// numberWindow is more orders than can be lost in guardTime.
	numberWindow = 256
	// lackOrders is how many orders back a lack message may answer.
	lackOrders = 8
	guardTime  = maxAckPause

	// echoFrames is how often a peer that has yet to echo a frame is told to.
	echoFrames = 16
)

// A peer has had its fill when it has been sent so many times the size of the blobs
// that it has ordered, and a little more.
const (
	fillCopies = 3
	fillSpare  = 256 << 10
)

// A witness is what a sender knows of whether its peer is really there.
type witness struct {
	frames       int           // sent to it alone, up to sequenceWindow
	echoed       bool          // one of them
	echoedAt     time.Duration // last
	guardedUntil time.Duration

	// Blobs that share a bit count once, so the table cannot grow. Large ones have bits
	// of their own, and the largest so far always counts, or small files could hide a map.
	keys    bitset.BitSet
	blobs   int
	ordered uint64 // bytes in those blobs
	largest uint64
}

func (w *witness) noteBlob(key Key, size uint64) {
	bit := uint(binary.BigEndian.Uint16(key[:]))
	if size >= fillSpare {
		bit += 1 << 16
	}
	if !w.keys.Test(bit) || size > w.largest {
		w.keys.Set(bit)
		w.blobs, w.ordered, w.largest = w.blobs+1, w.ordered+size, max(w.largest, size)
	}
}

// admit checks that an order can be the peer's.
func (s *Sender) admit(now time.Duration, w *want) error {
	echoes := w.flags&flagEcho != 0 && int(s.sequence-w.echo) < s.frames
	inStep := echoes && w.number-s.number <= numberWindow
	if now < s.guardedUntil && !inStep {
		return wire.ErrOutOfSequence
	}
	if echoes {
		s.guardedUntil = now + guardTime
	}
	if inStep {
		s.echoed, s.echoedAt = true, now
	}
	return nil
}

// Taking reports whether the peer has lately shown that it hears this sender, and
// is not Sated. An order alone proves nothing, as addresses can be made up, so a node
// should ration what it sends to a peer that is not taking.
func (s *Sender) Taking(now time.Duration) bool {
	return s.echoed && now-s.echoedAt < wire.Timeout && !s.Sated()
}

// Sated reports whether the peer has been sent what it orders several times over.
func (s *Sender) Sated() bool { return s.sent > fillCopies*s.ordered+fillSpare }

// Blobs returns about how many different blobs the peer has ordered.
func (s *Sender) Blobs() int { return s.blobs }

// An anchor is the latest data frame that brought a good block.
type anchor struct {
	sequence uint16
	until    time.Duration
}

func (a anchor) admits(now time.Duration, sequence uint16) bool {
	return now >= a.until || sequence-a.sequence+sequenceWindow <= 2*sequenceWindow
}
