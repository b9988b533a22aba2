package wire

import "time"

// What bulk and its node must both assume of the channel. They are here so that no
// public package promises them.
const (
	// FullRate is 802.11g's best, in Mbit/s. It is taken for a rate that is not known.
	FullRate = 54
	// Timeout is the silence after which a peer counts as gone.
	Timeout = 2 * time.Second
	// Window is the most blocks that a receiver orders at once: 2.8 MB, or 0.6 s at
	// FullRate. The sender reads that far ahead, so it rides out a card's stall.
	Window = 1280
)

// Airtime returns what a frame costs on 802.11g at a rate in Mbit/s: the gaps, mean
// backoff, preamble and acknowledgement, and then its bytes with the MAC's 36.
func Airtime(size int, rate float64) time.Duration {
	return time.Duration((165.5 + float64(size+36)*8/rate) * float64(time.Microsecond))
}
