package rawlink

import (
	"errors"
	"net"

	"github.com/mdlayher/ethernet"
)

// DefaultEtherType is the first of the two EtherTypes that IEEE 802 reserves for local
// experiments.
const DefaultEtherType = 0x88B5

// Frame sizes are bytes of Ethernet payload.
const (
	// MaxFrame is the largest MTU that Linux gives a WiFi card.
	MaxFrame = 2304
	// MinFrame is the smallest MTU that [Open] accepts, and so a size that every
	// peer can take. A frame may be shorter.
	MinFrame = 1500
)

// ErrGone means that there is no such interface, or that it was removed. A Link does not
// work again even if an interface with that name comes back: close it and open a new one.
var ErrGone = errors.New("the network interface is gone")

// An Addr is a MAC address.
type Addr [6]byte

// Broadcast addresses every peer in range. It must not be changed.
var Broadcast = Addr(ethernet.Broadcast)

// String returns the address in the form 02:00:5e:10:00:01.
func (a Addr) String() string { return net.HardwareAddr(a[:]).String() }

// A Frame is one Ethernet payload, with the address of the peer that it came from or goes
// to.
type Frame struct {
	// Peer is the source of a frame that was read, and the destination of one
	// to be written.
	Peer Addr
	// Payload is padded with zeros to 46 bytes when it is sent, so a message must include
	// its own length.
	Payload []byte
}

// Agree returns the frame size to use with a peer, given the size that each side
// advertises. The result is between MinFrame and MaxFrame, whatever the peer claims.
func Agree(local, remote int) int {
	return max(MinFrame, min(local, remote, MaxFrame))
}
