package rawlink

import (
	"errors"
	"net"

	"github.com/mdlayher/ethernet"
)

// DefaultEtherType is the first of the two that IEEE 802 sets aside for local
// experiments.
const DefaultEtherType = 0x88B5

// Frame sizes are bytes of Ethernet payload.
const (
	// MaxFrame is the largest that 802.11 carries without aggregation.
	MaxFrame = 2304
	// MinFrame is the size that every link must carry.
	MinFrame = 1500
)

// ErrGone means that the interface was removed. The Link stays useless even if
// the name comes back: close it and open another.
var ErrGone = errors.New("the network interface is gone")

// An Addr is a MAC address.
type Addr [6]byte

// Broadcast addresses every peer in range.
var Broadcast = Addr(ethernet.Broadcast)

// String returns the address in the form 02:00:5e:10:00:01.
func (a Addr) String() string { return net.HardwareAddr(a[:]).String() }

// A Frame is one Ethernet payload and the other end of its journey.
type Frame struct {
	// Peer is the source of a frame that was read, and the destination of one
	// to be written.
	Peer Addr
	// Payload is padded with zeros to 46 bytes on the way, so a message must
	// carry its own length.
	Payload []byte
}

// Agree returns the frame size to use with a peer, given the size that each
// side advertises. Whatever the peer claims, it lies in MinFrame..MaxFrame.
func Agree(local, remote int) int {
	return max(MinFrame, min(local, remote, MaxFrame))
}
