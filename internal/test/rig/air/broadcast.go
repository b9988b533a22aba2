package air

import (
	"fmt"
	"math"
	"strings"
)

// DefaultBroadcastRate is the product's, in Mbit/s.
const DefaultBroadcastRate = 12

const (
	// broadcastMicros is frameMicros without the SIFS and the ACK.
	broadcastMicros = frameMicros - 10 - 34

	minBroadcastRate = 1 // Mbit/s; it bounds the copies of a frame

	ballastLink     = "ballast"
	ballastPriority = 1 // among the ports' filters, ahead of the one that queues a frame
)

// BroadcastLimit is [Limit] for broadcast and multicast frames.
func BroadcastLimit(rate float64, payload int) float64 {
	return float64(payload*8) / micros(broadcastMicros, rate, Count{1, int64(payload)})
}

// weighBroadcasts replaces the filters that charge broadcast and multicast frames
// at their own rate. It is called with a.mu held.
//
// HTB charges every frame at one rate. So copies go ahead of such a frame in its
// sender's queue, as ballast, and are thrown away once their airtime is spent. The
// last copy is made by chance, which makes the mean cost exact for every length.
// No frame costs less than a unicast one.
func (a *Air) weighBroadcasts(rate float64) (s script, weighed bool) {
	if a.weighed {
		s.add("filter delete block %d prio %d", portsBlock, ballastPriority)
	}
	if rate == Unshaped {
		return s, false
	}
	full := Count{1, MaxMTU}
	copies := int(math.Ceil(micros(broadcastMicros, a.broadcastRate, full)/micros(frameMicros, rate, full))) - 1
	for n := range copies {
		s.add("filter add block %d protocol all prio %d bpf bytecode %q action mirred egress mirror dev %s continue",
			portsBlock, ballastPriority, needsCopy(n+1, rate, a.broadcastRate), ballastLink)
	}
	return s, copies > 0
}

// needsCopy returns, as tc writes it, a classic BPF program. It matches a frame to
// a group if that costs more than n unicast frames and a random part of one more.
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

// ballastQueues leads each copy to the queue of the device whose address it bears.
// It comes back to the ballast link, which drops it.
func (a *Air) ballastQueues() script {
	var s script
	s.add("qdisc add dev %s root noqueue", ballastLink)
	s.add("qdisc add dev %s clsact", ballastLink)
	s.add("filter add dev %s egress protocol all u32 match u32 0 0 action mirred egress redirect dev %s", ballastLink, channelLink)
	for _, d := range a.devices {
		s.add("filter add dev %s parent 1: protocol all prio 2 u32 match ether src %s flowid %s", channelLink, d.MAC(), d.class())
	}
	return s
}
