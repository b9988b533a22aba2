package node_test

import (
	"testing"
	"time"

	"broadside/internal/node/sim"
	"broadside/internal/proto/wire"
	"broadside/internal/test/rig/rogue"
)

var mixedFlood = badNeighbour{attack: rogue.Mixed, addresses: 1, interval: time.Millisecond, reason: "unproven_address"}

func TestMixedFlood(t *testing.T) {
	expectPairKeepsSyncing(t, map[string]badNeighbour{"nine at once": mixedFlood})
}

// A slow but honest device can be penalized for the same delays as a bad neighbour. It must
// still get its file.
func TestSlowPairSyncsThroughAMixedFlood(t *testing.T) {
	const ms = time.Millisecond
	for name, slowDown := range map[string]func(s *attackScene){
		"the sender's disk stalls for 1 s": stallAfterCertificate,
		"each job takes 300 ms":            func(s *attackScene) { s.sender.JobTime, s.receiver.JobTime = 300*ms, 300*ms },
		"frames wait 100 ms":               func(s *attackScene) { s.sender.ReceiveDelay, s.receiver.ReceiveDelay = 100*ms, 100*ms },
		"frames wait 400 ms":               func(s *attackScene) { s.sender.ReceiveDelay, s.receiver.ReceiveDelay = 400*ms, 400*ms },
	} {
		t.Run(name, func(t *testing.T) {
			took := func(flooded bool) time.Duration {
				s := newAttackScene(t, *floodSeed, mixedFlood)
				slowDown(s)
				s.attacker.active = flooded
				s.Run(minHeadStart)
				s.pairApart = false
				enough := uint64(attackFileSize)
				if s.sender.JobTime > 100*ms { // The whole file would take half a minute.
					enough /= 4
				}
				return s.waitFor(time.Minute, "the file's blocks", func() bool { return s.received() >= enough })
			}
			alone, flooded := took(false), took(true)
			t.Logf("%s alone, %s in the flood", alone, flooded)
			if flooded > 3*alone {
				t.Error("the flood cost too much time")
			}
		})
	}
}

// stallAfterCertificate stalls the sender's disk for 1 s when it first sends a certificate after
// the pair has met.
func stallAfterCertificate(s *attackScene) {
	s.Tap = func(from *sim.Device, frame []byte) {
		messages, _ := wire.Parse(frame)
		kind, _, _ := messages.Next()
		if from == s.sender.Device && kind == wire.Certificate && !s.pairApart {
			s.sender.Stall(time.Second)
			s.Tap = nil
		}
	}
}
