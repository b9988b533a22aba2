package node_test

import (
	"testing"
	"time"

	"broadside/internal/node/sim"
	"broadside/internal/proto/wire"
	"broadside/internal/test/rig/rogue"
)

var gang = mischief{play: rogue.Mixed, addresses: 1, pace: time.Millisecond, reason: "unproven_address"}

func TestMixedFlood(t *testing.T) { withstand(t, map[string]mischief{"nine at once": gang}) }

// TestSlowPairSyncsThroughAMixedFlood gives honest devices the faults for which a bad
// neighbour is passed over. They must not be passed over for good.
func TestSlowPairSyncsThroughAMixedFlood(t *testing.T) {
	const ms = time.Millisecond
	for name, slow := range map[string]func(s *siege){
		"the giver's card stalls for 1 s": stallAfterCertificate,
		"each job takes 300 ms":           func(s *siege) { s.giver.JobTime, s.taker.JobTime = 300*ms, 300*ms },
		"frames wait 100 ms":              func(s *siege) { s.giver.Lag, s.taker.Lag = 100*ms, 100*ms },
		"frames wait 400 ms":              func(s *siege) { s.giver.Lag, s.taker.Lag = 400*ms, 400*ms },
	} {
		t.Run(name, func(t *testing.T) {
			took := func(flooded bool) time.Duration {
				s := newSiege(t, *floodSeed, gang)
				slow(s)
				s.lurker.loose = flooded
				s.Run(siegeLead)
				s.apart = false
				enough := uint64(siegeFileSize)
				if s.giver.JobTime > 100*ms { // all of it would take half a minute
					enough /= 4
				}
				return s.within(time.Minute, "the file's blocks", func() bool { return s.received() >= enough })
			}
			alone, flooded := took(false), took(true)
			t.Logf("%s alone, %s in the flood", alone, flooded)
			if flooded > 3*alone {
				t.Error("the flood cost too much time")
			}
		})
	}
}

func stallAfterCertificate(s *siege) {
	s.Tap = func(from *sim.Device, frame []byte) {
		messages, _ := wire.Parse(frame)
		if kind, _, _ := messages.Next(); from == s.giver.Device && kind == wire.Certificate && !s.apart {
			s.giver.Stall(time.Second)
			s.Tap = nil
		}
	}
}
