package e2e

import (
	"bytes"
	"time"

	"broadside/bulk"
	"broadside/internal/proto/wire"
	"broadside/internal/test/must"
)

// patterned serves a blob of a node and two data blocks, under any key.
type patterned struct{}

func (patterned) Size(bulk.Key) (uint64, bool) { return 2 * 2223, true }

func (patterned) Block(_ bulk.Key, n uint32) []byte { return bytes.Repeat([]byte{byte(n)}, 2223) }

// broadcastShots has a real group broadcast two blocks to two peers, and then repair
// the loss of a different one at each.
func (w *world) broadcastShots() (shots []shot) {
	group := bulk.Group{Rate: 54}
	senders := []*bulk.Sender{bulk.NewSender(patterned{}, 0), bulk.NewSender(patterned{}, 0)}
	for _, s := range senders { // only a peer that has echoed a frame is broadcast to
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
			shots = append(shots, shot{payload: frame})
		}
	}
	return append(shots, shot{payload: frameOf(wire.Challenge, []byte("\x02\x00\x00\x00\x00\x01"+"\x12\x34"+"\x00\x00"))})
}
