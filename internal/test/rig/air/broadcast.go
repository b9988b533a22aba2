package air

import (
	"fmt"
	"math"
	"strings"
)

// DefaultBroadcastRate is the rate at which Broadside broadcasts by default, in Mbit/s.
const DefaultBroadcastRate = 12

const (
	// broadcastMicros is frameMicros without the SIFS and the ACK.
	broadcastMicros = frameMicros - 10 - 34

	minBroadcastRate = 1 // Mbit/s; this bounds the number of filler copies of a frame

	fillerLink     = "filler"
	fillerPriority = 1 // puts the filler filters ahead of the filter that queues a frame
)

// BroadcastLimit is [Limit] for broadcast and multicast frames.
func BroadcastLimit(rate float64, payload int) float64 {
	return float64(payload*8) / airtimeMicros(broadcastMicros, rate, Count{1, int64(payload)})
}

// broadcastFilters returns the tc commands that replace the filters which charge broadcast
// and multicast frames at the broadcast rate. The caller must hold a.mu.
//
// HTB charges every frame at one rate. To make a broadcast cost more, filler copies of it go
// ahead of it in its sender's queue, and are thrown away once their airtime is spent. The
// last copy is made at random, with a probability that makes the mean cost exact for every
// length. No frame costs less than a unicast one.
func (a *Air) broadcastFilters(rate float64) (s script, addsFiller bool) {
	if a.addsFiller {
		s.add("filter delete block %d prio %d", portsBlock, fillerPriority)
	}
	if rate == Unshaped {
		return s, false
	}
	full := Count{1, MaxMTU}
	copies := int(math.Ceil(airtimeMicros(broadcastMicros, a.broadcastRate, full)/airtimeMicros(frameMicros, rate, full))) - 1
	for n := range copies {
		s.add("filter add block %d protocol all prio %d bpf bytecode %q action mirred egress mirror dev %s continue",
			portsBlock, fillerPriority, needsCopy(n+1, rate, a.broadcastRate), fillerLink)
	}
	return s, copies > 0
}

// needsCopy returns a classic BPF program in tc's notation. The program matches a broadcast
// or multicast frame whose cost is above that of n unicast frames plus a random fraction of
// one more.
func needsCopy(n int, rate, broadcastRate float64) string {
	// Each cost is perByte × the Ethernet frame's length + fixed, in nanoseconds.
	cost := func(frameMicros, rate float64) string {
		perByte := 8000 / rate
		return fmt.Sprintf("128 0 0 0,36 0 0 %.0f,4 0 0 %.0f", perByte, 1000*frameMicros+perByte*(macBytes-ethernetBytes))
	}
	program := strings.Join([]string{
		"48 0 0 0,69 1 0 1,6 0 0 0",                        // no match without the address's group bit
		cost(frameMicros, rate) + ",7 0 0 0",               // X = the unicast cost
		"32 0 0 4294963256,156 0 0 0,2 0 0 0",              // M[0] = random mod X
		fmt.Sprintf("135 0 0 0,36 0 0 %d", n),              // A = n × X
		"97 0 0 0,12 0 0 0,7 0 0 0",                        // X = A + M[0]
		cost(broadcastMicros, broadcastRate) + ",45 0 1 0", // is the broadcast cost above X?
		"6 0 0 4294967295,6 0 0 0",
	}, ",")
	return fmt.Sprintf("%d,%s", strings.Count(program, ",")+1, program)
}

// fillerQueues returns the tc commands that send each filler copy to the queue of the device
// whose source address it has. After the queue, the copy returns to the filler link, which
// drops it.
func (a *Air) fillerQueues() script {
	var s script
	s.add("qdisc add dev %s root noqueue", fillerLink)
	s.add("qdisc add dev %s clsact", fillerLink)
	s.add("filter add dev %s egress protocol all u32 match u32 0 0 action mirred egress redirect dev %s", fillerLink, channelLink)
	for _, d := range a.devices {
		s.add("filter add dev %s parent 1: protocol all prio 2 u32 match ether src %s flowid %s", channelLink, d.MAC(), d.class())
	}
	return s
}
