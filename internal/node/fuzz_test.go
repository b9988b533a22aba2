package node_test

import (
	"bytes"
	"testing"
	"time"

	"broadside/internal/node/sim"
	"broadside/internal/proto/wire"
	"broadside/rawlink"
)

// FuzzContact injects one frame from the fuzzer into a real contact, and the file must still
// arrive. The seed corpus is that contact's own frames, so that tickets and tags are valid.
func FuzzContact(f *testing.F) {
	contact := func(t testing.TB, tap func(sender, receiver *car, from *sim.Device, frame []byte)) {
		w := newWorld(t, 1)
		all := w.PublishOne("map", 3000)
		sender := w.addCar("*").install(all)
		receiver := w.addCar("*")
		w.connectAll(clean)
		w.Tap = func(from *sim.Device, frame []byte) { tap(sender, receiver, from, frame) }
		w.waitFor(time.Minute, "the honest copy", receiver.has(all))
	}
	count := uint8(0)
	contact(f, func(_, _ *car, _ *sim.Device, frame []byte) {
		f.Add(count, bytes.Clone(frame[wire.FrameHeader:]))
		count++
	})
	f.Fuzz(func(t *testing.T, frameNumber uint8, messages []byte) {
		count := 0
		contact(t, func(sender, receiver *car, from *sim.Device, _ []byte) {
			count++
			if count-1 != int(frameNumber) || len(messages) > rawlink.MaxFrame {
				return
			}
			frame := append(wire.NewFrame(nil), messages...)
			wire.Seal(frame)
			to := sender
			if from == sender.Device {
				to = receiver
			}
			to.Node.Receive(sender.world.Now(), from.Addr, frame)
		})
	})
}
