package node_test

import (
	"bytes"
	"testing"
	"time"

	"broadside/internal/node/sim"
	"broadside/internal/proto/wire"
)

// FuzzContact slips a frame of the fuzzer's into a real contact. The seeds are
// that contact's own frames, so tickets and tags are right.
func FuzzContact(f *testing.F) {
	contact := func(t testing.TB, tap func(a, b *car, from *sim.Device, frame []byte)) {
		r := newRoad(t, 1)
		all := r.PublishOne("map", 3000)
		a, b := r.car("*").load(all), r.car("*")
		r.Path = sim.Everywhere(clean)
		r.Tap = func(from *sim.Device, frame []byte) { tap(a, b, from, frame) }
		r.within(time.Minute, "the honest copy", b.has(all))
	}
	count := uint8(0)
	contact(f, func(_, _ *car, _ *sim.Device, frame []byte) {
		f.Add(count, bytes.Clone(frame[wire.FrameHeader:]))
		count++
	})
	f.Fuzz(func(t *testing.T, at uint8, messages []byte) {
		count := 0
		contact(t, func(a, b *car, from *sim.Device, _ []byte) {
			count++
			if count-1 != int(at) || len(messages) > 2304 {
				return
			}
			frame, to := append(wire.NewFrame(nil), messages...), a
			wire.Seal(frame)
			if from == a.Device {
				to = b
			}
			to.Node.Receive(a.road.Now(), from.Addr, frame)
		})
	})
}
