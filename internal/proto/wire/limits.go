package wire

import "time"

// Package bulk and the node must make the same assumptions about the channel. The
// constants are here so that they do not become part of a public API.
const (
	// FullRate is the highest rate of 802.11g, in Mbit/s. It is assumed wherever the real
	// rate is not known.
	FullRate = 54
	// PeerTimeout is how long a peer may be silent before it counts as gone. For the same
	// reason, it is how long an order and an echo stay valid, and how long a download may
	// make no progress.
	PeerTimeout = 2 * time.Second
	// Window is the most blocks that a receiver orders at once: 2.8 MB, or 0.6 s at
	// FullRate. The sender reads that far ahead, so it can keep sending while its storage
	// stalls.
	Window = 1280
)

// BeaconRoom is the space that a frame must have left for a beacon to be added to it. It
// is at least BeaconSize.
const BeaconRoom = 40

// Airtime returns how long a frame of size bytes occupies an 802.11g channel at a rate in
// Mbit/s. The fixed part covers the gaps between frames, the mean backoff, the preamble
// and the acknowledgement. The MAC layer adds 36 bytes to the size.
func Airtime(size int, rate float64) time.Duration {
	return time.Duration((165.5 + float64(size+36)*8/rate) * float64(time.Microsecond))
}
