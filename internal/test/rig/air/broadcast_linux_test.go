package air_test

import (
	"encoding/json"
	"math"
	"net"
	"testing"

	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/air/airtest"
)

// The test reads the queue's own count of frames, which does not depend on the machine's load.
func TestFramesToAGroupCostTheBroadcastRate(t *testing.T) {
	const frames = 400
	multicast := net.HardwareAddr{1, 0, 0x5e, 0, 0, 1}
	a := airtest.New(t, air.Config{Devices: 2, Rate: air.BestRate})
	all := stations(t, a, 2)
	must.NoError(t, a.AllInRange())
	for _, c := range []struct {
		to      net.HardwareAddr
		rate    float64
		payload int
		want    float64 // the cost of one frame, in unicast frames
	}{
		{all[1].dev.MAC(), 54, 2304, 1}, {broadcastAddr, 54, 2304, 1681.5 / 512.2}, {multicast, 54, 500, 478.8 / 244.9},
		{broadcastAddr, 24, 500, 478.8 / 344.2}, {broadcastAddr, 12, 500, 1},
	} {
		must.NoError(t, a.SetRate(c.rate))
		before, err := a.Traffic()
		must.NoError(t, err)
		queued := charged(t, a)
		for n := range frames {
			must.NoError(t, all[0].write(c.to, n, c.payload))
			number := all[1].next()
			if number != n {
				t.Fatalf("%+v: frame %d came in place of %d", c, number, n)
			}
		}
		// The tolerance is six standard deviations of the number of random copies.
		if got := float64(charged(t, a)-queued) / frames; math.Abs(got-c.want) > 3/math.Sqrt(frames) {
			t.Errorf("%+v: a frame cost %.2f", c, got)
		}
		after, err := a.Traffic()
		must.NoError(t, err)
		want := air.Traffic{Broadcast: air.Count{Frames: frames, Bytes: frames * int64(c.payload)}}
		if c.to[0]&1 == 0 {
			want = air.Traffic{Unicast: want.Broadcast}
		}
		if got := after.Since(before); got != want {
			t.Errorf("%+v: counted %+v", c, got)
		}
	}
}

// charged counts the frames that have passed through device 0's queue.
func charged(t *testing.T, a *air.Air) int {
	t.Helper()
	out, err := a.QueueStatistics()
	must.NoError(t, err)
	var queues []struct{ Packets int }
	must.NoError(t, json.Unmarshal([]byte(out), &queues))
	return queues[0].Packets
}

func TestOnlyAWeakDeviceLosesMore(t *testing.T) {
	const frames = 300
	a := airtest.New(t, air.Config{Devices: 3})
	all := stations(t, a, 3)
	must.NoError(t, a.AllInRange())
	must.NoError(t, a.SetWeak(map[int]float64{2: 0.7}))
	all[0].broadcast(0, frames, 100)
	all[2].broadcast(0, frames, 100)
	must.NoError(t, a.SetWeak(nil))
	all[0].broadcast(frames, 1, 100)
	checkFraction(t, "to the weak device", len(all[2].hearUntil(frames)), frames, 0.3)
	checkFraction(t, "from it, beside all of the other's", len(all[1].hearUntil(frames))-frames, frames, 0.3)
	if a.SetWeak(map[int]float64{3: 0.5}) == nil {
		t.Error("a device that does not exist was made weak")
	}
}
