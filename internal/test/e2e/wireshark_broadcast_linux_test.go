package e2e

import (
	"bytes"
	"time"

	"broadside/bulk"
	"broadside/internal/proto/wire"
	"broadside/internal/test/must"
)

// patternSource serves a blob of a node and two data blocks, under any key.
type patternSource struct{}

func (patternSource) Size(bulk.Key) (uint64, bool) { return 2 * 2223, true }

func (patternSource) Block(_ bulk.Key, n uint32) []byte { return bytes.Repeat([]byte{byte(n)}, 2223) }

// broadcastFrames returns the frames in which a real bulk.Group broadcasts two blocks to
// two peers, and then repairs the loss of a different block at each peer. It adds one
// Challenge.
func (w *world) broadcastFrames() (captured []capturedFrame) {
	group := bulk.Group{Rate: 54}
	senders := []*bulk.Sender{bulk.NewSender(patternSource{}, 0), bulk.NewSender(patternSource{}, 0)}
	for _, s := range senders { // A group broadcasts only to peers that have echoed a frame.
		must.NoError(w.t, s.Handle(0, []byte("\x00\x00\x00\x00\x00"+"blob key"+"\x00\x01\x00")))
		s.Append(0, wire.NewFrame(nil), 2304)
	}
	for round, spans := range [][]string{{"\x01\x02\x00", "\x01\x02\x00"}, {"\x01\x01\x00", "\x02\x01\x00"}} {
		now := time.Duration(round) * 300 * time.Millisecond
		for i, s := range senders {
			group.Join(s, 2304, 54)
			must.NoError(w.t, s.Handle(now, []byte("\x00\x01\x00\x01\x01"+"blob key"+spans[i])))
		}
		for senders[0].Ready(now) {
			frame, _, _, _ := group.Append(now, senders[0], wire.NewFrame(nil), 2304)
			wire.Seal(frame)
			captured = append(captured, capturedFrame{payload: frame})
		}
	}
	return append(captured, capturedFrame{payload: frameOf(wire.Challenge, []byte("\x02\x00\x00\x00\x00\x01"+"\x12\x34"+"\x00\x00"))})
}
