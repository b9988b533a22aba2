package node_test

// This file has the helpers that count or alter the frames on the air.

import (
	"slices"

	"broadside/internal/node/sim"
	"broadside/internal/proto/wire"
	"broadside/internal/test/must"
)

// trafficCounts has the frames and bytes that were sent. The index is the kind of a frame's
// first message.
type trafficCounts struct{ frames, bytes [256]int }

// countTraffic counts all frames from now on. It replaces w.Tap.
func countTraffic(w *sim.World) *trafficCounts {
	var t trafficCounts
	w.Tap = func(_ *sim.Device, frame []byte) {
		t.frames[frame[wire.FrameHeader]]++
		t.bytes[frame[wire.FrameHeader]] += len(frame)
	}
	return &t
}

// totalFrames returns how many frames had one of the given kinds. With no kinds, it counts all.
func (t *trafficCounts) totalFrames(kinds ...int) int { return sumKinds(&t.frames, kinds) }

// totalBytes returns the size of the frames that totalFrames counts.
func (t *trafficCounts) totalBytes(kinds ...int) int { return sumKinds(&t.bytes, kinds) }

func sumKinds(counts *[256]int, kinds []int) (total int) {
	for kind, n := range counts {
		if len(kinds) == 0 || slices.Contains(kinds, kind) {
			total += n
		}
	}
	return total
}

// tamper lets change alter each message of the given kinds that sender sends. It replaces w.Tap.
func (w *world) tamper(sender *car, change func(kind byte, body []byte), kinds ...byte) {
	w.Tap = func(from *sim.Device, frame []byte) {
		messages := must.Get(wire.Parse(frame))
		for kind, body, ok := messages.Next(); ok && from == sender.Device; kind, body, ok = messages.Next() {
			if slices.Contains(kinds, kind) {
				change(kind, body)
			}
		}
	}
}

func flipLastBit(_ byte, body []byte) { body[len(body)-1] ^= 1 }

// These give the layout of a discovery record, for tests that alter one.
const (
	recordSize           = 38
	recordVersionOffset  = 24
	recordPriorityOffset = 36
)

// corruptBlobTag alters a Data message so that it names a blob that was not ordered.
func corruptBlobTag(_ byte, body []byte) { body[2] ^= 1 }
