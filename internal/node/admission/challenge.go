package admission

import (
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"time"

	"broadside/discovery"
	"broadside/internal/node/monitor"
	"broadside/internal/proto/timing"
	"broadside/internal/proto/wire"
	"broadside/rawlink"
)

const (
	entrySize  = len(rawlink.Addr{}) + 2 + 2
	maxEntries = (wire.MaxBody - wire.MessageHeader - wire.BeaconRoom) / entrySize
	// Challenge messages are at least challengePause apart, and take at most one part in
	// challengeDivisor of the channel.
	challengePause   = 20 * time.Millisecond
	challengeDivisor = 20
)

// A challengeQueue tests many addresses with one broadcast, and keeps nothing about them
// afterwards. A frame to each would cost more than the flood does, because a card retries
// a frame that nobody acknowledges.
type challengeQueue struct {
	secret  uint64 // from which the tokens are derived
	entries []entry
	next    time.Duration // the earliest time for the next message
}

// An entry asks an address to repeat token, and repeats that address's own token in response.
// Either may be 0, for none.
type entry struct {
	addr            rawlink.Addr
	token, response uint16
}

// token returns what an address must repeat. It need not be secret from a device that
// listens, because such a device could answer anyway.
func (q *challengeQueue) token(addr rawlink.Addr) uint16 {
	id := uint64(binary.BigEndian.Uint32(addr[:]))<<16 | uint64(binary.BigEndian.Uint16(addr[4:]))
	return max(1, uint16(rand.NewPCG(q.secret, id).Uint64()))
}

func (c *Controller) challenge(addr rawlink.Addr) {
	c.enqueue(entry{addr: addr, token: c.challenges.token(addr)})
}

func (c *Controller) enqueue(e entry) {
	q := &c.challenges
	switch i := slices.IndexFunc(q.entries, func(other entry) bool { return other.addr == e.addr }); {
	case i >= 0:
		q.entries[i].token = max(q.entries[i].token, e.token)
		q.entries[i].response = max(q.entries[i].response, e.response)
	case len(q.entries) < maxEntries:
		q.entries = append(q.entries, e)
	default:
		c.monitor.CountDrop(monitor.TooManyChallenges)
	}
}

// HandleChallenge looks at the first message of any frame. If that challenges this
// device, whose address is self, it queues the answer. It reports whether the message
// holds the right answer to this device's challenge of the sender.
func (c *Controller) HandleChallenge(self, from rawlink.Addr, messages wire.Messages) (answered bool) {
	kind, body, _ := messages.Next()
	if kind != wire.Challenge {
		return false
	}
	for ; len(body) >= entrySize; body = body[entrySize:] {
		if rawlink.Addr(body) != self {
			continue
		}
		if token := binary.BigEndian.Uint16(body[6:]); token != 0 {
			c.enqueue(entry{addr: from, response: token})
		}
		return binary.BigEndian.Uint16(body[8:]) == c.challenges.token(from)
	}
	return false
}

// ChallengeDeadline returns when AppendChallenges has something to send.
func (c *Controller) ChallengeDeadline() time.Duration {
	if len(c.challenges.entries) == 0 {
		return timing.Never
	}
	return c.challenges.next
}

// AppendChallenges fills a frame that is to be broadcast at rate, in Mbit/s. It adds the
// beacon, so that whoever admits this device can greet it at once.
func (c *Controller) AppendChallenges(now time.Duration, frame []byte, beacon discovery.Beacon, rate float64) []byte {
	q := &c.challenges
	frame, start := wire.Begin(frame, wire.Challenge)
	for _, e := range q.entries {
		frame = append(frame, e.addr[:]...)
		frame = binary.BigEndian.AppendUint16(frame, e.token)
		frame = binary.BigEndian.AppendUint16(frame, e.response)
	}
	frame = beacon.Append(wire.End(frame, start))
	q.entries = q.entries[:0]
	q.next = now + max(challengePause, wire.Airtime(len(frame), max(rate, 1))*challengeDivisor)
	return frame
}

// DropChallenges forgets the challenges and answers that have not been sent.
func (c *Controller) DropChallenges() { c.challenges.entries = nil }
