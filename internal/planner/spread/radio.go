package spread

import (
	"math"

	"broadside/certs"
	"broadside/internal/proto/wire"
)

const (
	// The signal falls by falloff dB for each tenfold increase in distance, as on the terraced
	// street of the emulated drive-bys. The range ends at edgeSignal dB, below which beacons at
	// broadcastRate are not received.
	falloff, edgeSignal = 33, 6
	broadcastRate       = 12 // Mbit/s
	// loss is the fraction of frames that are lost to bursts of errors and drop-outs on that
	// street.
	loss = 0.12
	// frameSize is the size in bytes of a frame that carries one block.
	frameSize = wire.FrameHeader + wire.MessageHeader + 10 + certs.BlockSize
)

// A link is an index into links.
type link uint8

// links lists the rates of 802.11g in Mbit/s, fastest first, with the signal in dB that each needs.
var links = []struct {
	rate, signal float64
	within       float32 // the squared maximum distance, where the radio's range is 1
	airtime      float64 // the seconds that one frame takes
}{{rate: 54, signal: 22}, {rate: 48, signal: 20}, {rate: 36, signal: 16}, {rate: 24, signal: 12}, {rate: 18, signal: 9}, {rate: broadcastRate, signal: edgeSignal}}

func init() {
	for i, l := range links {
		links[i].within = float32(math.Pow(10, 2*(edgeSignal-l.signal)/falloff))
		links[i].airtime = wire.Airtime(frameSize, l.rate).Seconds()
	}
}

// linkAt returns the fastest link at a squared distance, where the radio's range is 1.
func linkAt(squaredDistance float32) (l link) {
	for squaredDistance > links[l].within {
		l++
	}
	return l
}

func (l link) airtime() float64 { return links[l].airtime }

var broadcast = link(len(links) - 1)
