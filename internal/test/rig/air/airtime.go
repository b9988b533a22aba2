package air

import (
	"fmt"
	"math"
)

// Unshaped is the rate at which frames cost no airtime and senders feel no
// back-pressure, as on a bare veth pair.
const Unshaped = 0

// BestRate is the highest rate of 802.11g, in Mbit/s.
const BestRate = 54

const (
	// frameMicros is the fixed time of a unicast frame, in microseconds: DIFS 28, mean
	// backoff 67.5, preamble 26, SIFS 10 and ACK 34.
	frameMicros   = 165.5
	macBytes      = 36 // 802.11 header, LLC and checksum
	ethernetBytes = 14 // the Ethernet header, which the queue counts in place of macBytes

	// HTB keeps the cost of a frame in 16 bits, which bounds the rate.
	minRate, maxRate = 0.1, 1000 // Mbit/s

	// burstMicros is the airtime that an idle channel saves up. Without it,
	// each late timer on a busy machine would be airtime lost.
	burstMicros = 4000

	// queueFrames is more than a default socket buffer holds of the smallest
	// frames, so that a sender blocks before its frames are dropped.
	queueFrames = 1000

	channelLink = "channel"
	portsBlock  = 1 // tc's number for the block of filters that all ports use
)

// Limit returns the payload rate, in Mbit/s, of back-to-back frames of payload
// bytes at a PHY rate in Mbit/s: the ceiling for any protocol.
func Limit(rate float64, payload int) float64 {
	return float64(payload*8) / airtimeMicros(frameMicros, rate, Count{1, int64(payload)})
}

// airtimeMicros returns the airtime of the frames in c, in microseconds. Each frame takes a
// fixed time plus the time of its bytes at rate.
func airtimeMicros(fixed, rate float64, c Count) float64 {
	return float64(c.Frames)*fixed + float64((c.Bytes+c.Frames*macBytes)*8)/rate
}

// SetRate changes the PHY rate, in Mbit/s, also for the frames that are waiting in the
// queue. After a change to [Unshaped], new frames overtake the waiting ones.
func (a *Air) SetRate(rate float64) error {
	shaped := rate != Unshaped
	if inRange := rate >= minRate && rate <= maxRate; shaped && !inRange {
		return fmt.Errorf("air: rate %v; it may be %v to %v Mbit/s, or Unshaped", rate, minRate, maxRate)
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	change, addsFiller := a.broadcastFilters(rate)
	if shaped {
		change = append(change, a.classes("change", rate)...)
	}
	switch {
	case shaped && !a.shaped:
		change.add("filter add block %d protocol all prio %d u32 match u32 0 0 action mirred egress redirect dev %s",
			portsBlock, fillerPriority+1, channelLink)
	case !shaped && a.shaped:
		change.add("filter delete block %d", portsBlock)
	}
	if err := a.medium.tc(change); err != nil {
		return err
	}
	a.shaped, a.addsFiller = shaped, addsFiller
	return nil
}

// queues returns the tc commands that give each device a queue under one root class, which
// stands for the channel.
func (a *Air) queues() script {
	s := append(script{"qdisc add dev " + channelLink + " root handle 1: htb"}, a.classes("add", maxRate)...)
	for _, d := range a.devices {
		s.add("qdisc add dev %s parent %s pfifo limit %d", channelLink, d.class(), queueFrames)
		s.add("filter add dev %s parent 1: protocol all prio 1 u32 match u32 0 0 indev %s flowid %s", channelLink, d.port(), d.class())
		s.add("qdisc add dev %s ingress_block %d clsact", d.port(), portsBlock)
	}
	return s
}

// classes returns the tc commands that add or change the HTB classes for a rate. A frame's
// fixed time is charged as the number of bytes that could be sent in that time. Each device
// has almost no rate of its own, so the devices take turns to borrow from the root class.
func (a *Air) classes(verb string, rate float64) script {
	bytesIn := func(microseconds float64) int { return int(math.Round(microseconds * rate / 8)) }
	bits, burst := int64(rate*1e6), bytesIn(burstMicros)
	common := fmt.Sprintf("ceil %dbit cburst %d overhead %d quantum %d",
		bits, burst, bytesIn(frameMicros)+macBytes-ethernetBytes, MaxMTU+ethernetBytes)
	var s script
	s.add("class %s dev %s parent 1: classid 1:1 htb rate %dbit burst %d %s", verb, channelLink, bits, burst, common)
	for _, d := range a.devices {
		s.add("class %s dev %s parent 1:1 classid %s htb rate 1kbit burst 1 %s", verb, channelLink, d.class(), common)
	}
	return s
}

func (d *Device) class() string { return fmt.Sprintf("1:%x", d.index+2) }
