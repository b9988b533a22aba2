package discovery

import (
	"encoding/binary"
	"time"

	"golang.org/x/crypto/cryptobyte"

	"broadside/internal/proto/wire"
)

// A Beacon announces a device to its neighbours. Its hashes let them see whether their
// files or provider records differ from the device's.
type Beacon struct {
	Summary
	// Trust is a hash of the device's provider records, or zero if it has none.
	Trust [8]byte
	// MaxFrame is the largest frame that the device accepts, in bytes.
	MaxFrame uint16
	// Contact is 0 in a broadcast. In a beacon sent to one peer, it is a number that stays
	// the same until the sender forgets that peer.
	Contact uint16
	// Ask requests a beacon in return.
	Ask bool
	// Settled is the sender's value of [Crowd.Settled].
	Settled bool
}

// The flags of a beacon.
const (
	flagAsk = 1 << iota
	flagSettled
)

// Append adds the beacon to a frame.
func (b Beacon) Append(frame []byte) []byte {
	frame, start := wire.Begin(frame, wire.Beacon)
	frame = append(binary.BigEndian.AppendUint32(frame, b.Count), b.Hash[:]...)
	frame = binary.BigEndian.AppendUint16(append(frame, b.Trust[:]...), b.MaxFrame)
	frame = append(binary.BigEndian.AppendUint16(frame, b.Contact), 0)
	if b.Ask {
		frame[len(frame)-1] |= flagAsk
	}
	if b.Settled {
		frame[len(frame)-1] |= flagSettled
	}
	return wire.End(frame, start)
}

// ParseBeacon reads the body of a Beacon (kind 0x01). It ignores unknown flags and further
// bytes, which later releases may add.
func ParseBeacon(body []byte) (Beacon, error) {
	var b Beacon
	var flags uint8
	s := cryptobyte.String(body)
	parsed := s.ReadUint32(&b.Count) && s.CopyBytes(b.Hash[:]) && s.CopyBytes(b.Trust[:]) &&
		s.ReadUint16(&b.MaxFrame) && s.ReadUint16(&b.Contact) && s.ReadUint8(&flags)
	if !parsed {
		return Beacon{}, wire.ErrMalformed
	}
	b.Ask, b.Settled = flags&flagAsk != 0, flags&flagSettled != 0
	return b, nil
}

// BeaconInterval returns the time until the next beacon. It is longer in a crowd, and
// while the device is busy transferring files. Pass a random jitter from 0 to 1, so that
// devices do not keep sending at the same moment.
func BeaconInterval(c Crowd, busy bool, jitter float64) time.Duration {
	const shortest, longest = 100 * time.Millisecond, 1200 * time.Millisecond
	const step = 8 * time.Millisecond
	// A busy device can beacon less often, because it still answers a newcomer's beacon at
	// once.
	const whileBusy = 500 * time.Millisecond
	mean := min(shortest+time.Duration(c.budgetPeers())*step, longest)
	if busy {
		mean = max(mean, whileBusy)
	}
	return time.Duration(float64(mean) * (0.75 + jitter/2))
}
