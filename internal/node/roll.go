package node

import (
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"time"

	"broadside/internal/proto/timing"
	"broadside/internal/proto/wire"
	"broadside/rawlink"
)

const (
	callSize = len(rawlink.Addr{}) + 2 + 2
	maxCalls = (wire.MaxBody - wire.MessageHeader - helloSize) / callSize
	// Rolls are rollPause apart, and take at most one part in rollShare of the channel.
	rollPause = 20 * time.Millisecond
	rollShare = 20
)

// A roll tests many addresses with one broadcast, and keeps nothing of them. A frame
// to each would cost more than the flood does, for a card retries what nobody hears.
type roll struct {
	calls []call
	next  time.Duration
}

// A call asks an address to repeat token, and repeats its own in echo. Either may be 0.
type call struct {
	addr        rawlink.Addr
	token, echo uint16
}

// token need not be secret from a device that listens, which could answer anyway.
func (f *flood) token(addr rawlink.Addr) uint16 {
	id := uint64(binary.BigEndian.Uint32(addr[:]))<<16 | uint64(binary.BigEndian.Uint16(addr[4:]))
	return max(1, uint16(rand.NewPCG(f.secret, id).Uint64()))
}

func (n *Node) call(c call) {
	r := &n.roll
	switch i := slices.IndexFunc(r.calls, func(other call) bool { return other.addr == c.addr }); {
	case i >= 0:
		r.calls[i].token, r.calls[i].echo = max(r.calls[i].token, c.token), max(r.calls[i].echo, c.echo)
	case len(r.calls) < maxCalls:
		r.calls = append(r.calls, c)
	default:
		n.counters.Dropped["roll_full"]++
	}
}

// hearRoll answers a call to this device, if a frame starts with one, and reports
// whether the sender has answered its own.
func (n *Node) hearRoll(from rawlink.Addr, messages wire.Messages) bool {
	kind, body, _ := messages.Next()
	for ; kind == wire.Challenge && len(body) >= callSize; body = body[callSize:] {
		if rawlink.Addr(body) != n.cfg.Addr {
			continue
		}
		if token := binary.BigEndian.Uint16(body[6:]); token != 0 {
			n.call(call{addr: from, echo: token})
		}
		return binary.BigEndian.Uint16(body[8:]) == n.flood.token(from)
	}
	return false
}

func (r *roll) deadline() time.Duration {
	if len(r.calls) == 0 {
		return timing.Never
	}
	return r.next
}

// appendRoll adds a beacon, so that whoever takes this device in can greet it at once.
func (n *Node) appendRoll(now time.Duration, frame []byte) []byte {
	frame, start := wire.Begin(frame, wire.Challenge)
	for _, c := range n.roll.calls {
		frame = binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(append(frame, c.addr[:]...), c.token), c.echo)
	}
	frame = n.beacon().Append(wire.End(frame, start))
	airtime := wire.Airtime(len(frame), max(n.group.Rate, 1))
	n.roll.calls, n.roll.next = n.roll.calls[:0], now+max(rollPause, airtime*rollShare)
	return frame
}
