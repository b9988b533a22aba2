package spread

import (
	"math"

	"broadside/certs"
	"broadside/internal/proto/wire"
)

const (
	// The signal, in dB, falls by falloff for each tenfold distance, as on the terraced street
	// of the emulated drive-bys. The range ends where beacons at broadcastRate do.
	falloff, edgeSignal = 33, 6
	broadcastRate       = 12 // Mbit/s
	// loss is the share of frames that bursts and drop-outs take on that street.
	loss = 0.12
	// frameSize has one block.
	frameSize = wire.FrameHeader + wire.MessageHeader + 10 + certs.BlockSize
)

// A link is a place in links.
type link uint8

// links are 802.11g's rates, the best first, and the signal that each needs.
var links = []struct {
	rate, signal float64
	within       float32 // the square of the distance, in ranges
	airtime      float64 // of a frame, in seconds
}{{rate: 54, signal: 22}, {rate: 48, signal: 20}, {rate: 36, signal: 16}, {rate: 24, signal: 12}, {rate: 18, signal: 9}, {rate: broadcastRate, signal: edgeSignal}}

func init() {
	for i, l := range links {
		links[i].within, links[i].airtime = float32(math.Pow(10, 2*(edgeSignal-l.signal)/falloff)), wire.Airtime(frameSize, l.rate).Seconds()
	}
}

func linkAt(square float32) (l link) {
	for square > links[l].within {
		l++
	}
	return l
}

func (l link) airtime() float64 { return links[l].airtime }

var broadcast = link(len(links) - 1)
