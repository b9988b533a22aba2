package bulk

import (
	"bytes"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/bits-and-blooms/bitset"

	"broadside/internal/proto/wire"
)

// A crowd is a set of pairs whose senders are all on one device, and so in one Group.
type crowd struct {
	Group
	pairs []*pair
	now   time.Duration
	bytes [256]int // bytes sent, by the kind of the frame's first message
	tap   func(frame []byte)
}

func newCrowd(t testing.TB, count int, random *rand.Rand, loss float64) *crowd {
	c := &crowd{Group: Group{Rate: 54}, tap: func([]byte) {}}
	for range count {
		p := newPair(t)
		p.air = func([]byte) bool { return random.Float64() >= loss }
		c.pairs = append(c.pairs, p)
	}
	return c
}

// step gives each pair a turn on the air.
func (c *crowd) step() {
	for _, p := range c.pairs {
		p.now = c.now
		c.Join(p.sender, p.maxFrame, 54)
		p.deliver(p.receiver.Append(c.now, wire.NewFrame(p.buf[:])))
		frame, _, airtime, broadcast := c.Append(c.now, p.sender, wire.NewFrame(p.buf[:]), p.maxFrame)
		c.now += airtime
		if !wire.Seal(frame) {
			continue
		}
		c.bytes[frame[wire.FrameHeader]] += len(frame)
		c.tap(frame)
		for _, to := range c.pairs {
			to.now = c.now
			if to == p || broadcast && len(frame) <= to.maxFrame {
				to.deliver(frame)
			}
		}
	}
}

func (c *crowd) finish(downloads int) {
	for _, p := range c.pairs {
		for len(p.ended) < downloads && c.now < time.Minute {
			c.step()
		}
		p.finish(make([]error, downloads)...)
	}
}

func TestGroupCompletesEveryPeerWhateverEachLacks(t *testing.T) {
	coded := 0
	for seed := range uint64(60) {
		random := rand.New(rand.NewPCG(seed, 0))
		c := newCrowd(t, 2+random.IntN(9), random, random.Float64()*0.4)
		count := 1 + random.IntN(12)
		missing := make([]int, len(c.pairs))
		for i := range count {
			blob := newBlob(1+random.IntN(1<<random.IntN(20)), byte(i))
			for k, p := range c.pairs {
				have := bitset.New(0)
				for n := blob.Nodes() + 1; k%3 == 2 && n < blob.Blocks(); n++ {
					have.SetTo(uint(n), random.IntN(2) == 0)
				}
				p.maxFrame = []int{2304, 2304, 1500, 2241}[(int(seed)+k/4)%4]
				p.receiver.window = 32 + random.IntN(wire.Window-31)
				missing[k] += p.fetch(blob, have).Missing()
			}
		}
		c.finish(count)
		for k, p := range c.pairs {
			if p.blocks != missing[k] || p.counts.Altered > 0 {
				t.Fatalf("seed %d: peer %d took %d blocks of %d, and counted %+v", seed, k, p.blocks, missing[k], p.counts)
			}
		}
		c.Expire(c.now + memberTimeout)
		if c.occupied != 0 || c.unrepaired != nil {
			t.Fatalf("seed %d: members %b and %d pieces are left", seed, c.occupied, len(c.unrepaired))
		}
		coded += c.bytes[wire.Coded]
	}
	if coded == 0 {
		t.Error("no repair was coded")
	}
}

func TestPeersBeyondMaxMembersCompleteToo(t *testing.T) {
	c := newCrowd(t, maxMembers+3, rand.New(rand.NewPCG(1, 0)), 0.1)
	blob := newBlob(200_000, 1)
	for _, p := range c.pairs {
		p.fetch(blob, bitset.New(0))
	}
	c.finish(1)
}

// FuzzBroadcast injects one message into a stream of real broadcasts.
func FuzzBroadcast(f *testing.F) {
	blob := newBlob(40_000, 1)
	run := func(t testing.TB, tap func(c *crowd, frame []byte)) {
		c := newCrowd(t, 4, rand.New(rand.NewPCG(1, 0)), 0.2)
		c.tap = func(frame []byte) { tap(c, frame) }
		for _, p := range c.pairs {
			p.fetch(blob, bitset.New(0))
		}
		c.finish(1)
	}
	at, seen := 0, map[byte]bool{}
	run(f, func(_ *crowd, frame []byte) {
		kind := frame[wire.FrameHeader]
		at++
		if !seen[kind] && (kind == wire.BroadcastData || kind == wire.Coded) {
			seen[kind] = true
			f.Add(at, kind == wire.Coded, bytes.Clone(frame[wire.FrameHeader+wire.MessageHeader:]))
		}
	})
	if len(seen) != 2 {
		f.Fatalf("the seeds have only the kinds %v", seen)
	}
	f.Fuzz(func(t *testing.T, at int, coded bool, body []byte) {
		kind := map[bool]byte{false: wire.BroadcastData, true: wire.Coded}[coded]
		// Whatever the message was, every download must complete and no sink may get a wrong
		// block.
		run(t, func(c *crowd, _ []byte) {
			at--
			if at == 0 {
				_ = c.pairs[0].receiver.Handle(c.now, kind, body)
				_ = c.pairs[1].receiver.Handle(c.now, kind, body)
			}
		})
	})
}

// BenchmarkGroup measures the processor time that one blob costs a sender and its eight
// receivers together. Use a CPU profile to separate the two sides.
func BenchmarkGroup(b *testing.B) {
	blob := newBlob(10_000_000, 1)
	b.SetBytes(int64(blob.blob.Size))
	for b.Loop() {
		c := newCrowd(b, 8, rand.New(rand.NewPCG(1, 0)), 0.1)
		c.Rate = 12
		for _, p := range c.pairs {
			p.fetch(blob, bitset.New(0))
		}
		c.finish(1)
	}
}
