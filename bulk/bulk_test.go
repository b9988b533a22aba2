package bulk

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/bits-and-blooms/bitset"

	"broadside/certs"
	"broadside/internal/proto/wire"
)

type packedBlob struct {
	certs.Layout
	blob   certs.Blob
	packed []byte
}

func (p *packedBlob) WriteAt(b []byte, off int64) (int, error) { return copy(p.packed[off:], b), nil }

func (p *packedBlob) block(n uint32) []byte { return p.packed[p.Offset(n):p.Offset(n+1)] }

func newBlob(size int, seed byte) *packedBlob {
	p := &packedBlob{Layout: certs.NewLayout(uint64(size)), blob: certs.Blob{Size: uint64(size), Salt: certs.Hash{seed}}}
	p.packed = make([]byte, p.Offset(p.Blocks()))
	content := p.packed[p.Offset(p.Nodes()):]
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(content)
	p.blob.Root, _ = certs.BuildTree(p, bytes.NewReader(content), p.blob.Size, p.blob.Salt)
	return p
}

// A pair is a sender and a receiver joined by a simulated link. It also acts as the
// sender's source and the receiver's sink.
type pair struct {
	t        testing.TB
	now      time.Duration
	sender   *Sender
	receiver *Receiver
	counts   Counts
	blobs    map[Key]*packedBlob
	ended    []error
	room     int
	blocks   int // data blocks that the sink took
	maxFrame int
	// forged is set if the test has injected a message. A correct block with a forged
	// sequence number puts honest frames out of sequence for a short time.
	forged bool
	// air may change a frame, and reports whether the frame arrives.
	air func(frame []byte) bool
	buf [2304]byte
}

func newPair(t testing.TB) *pair {
	p := &pair{t: t, blobs: map[Key]*packedBlob{}, room: wire.Window, maxFrame: 2304, air: func([]byte) bool { return true }}
	p.sender, p.receiver = NewSender(source{p}, 0xff00), NewReceiver(p, &p.counts, 0xfff0)
	return p
}

type source struct{ *pair }

func (s source) Block(key Key, n uint32) []byte { return s.blobs[key].block(n) }
func (s source) Size(key Key) (uint64, bool) {
	if b := s.blobs[key]; b != nil {
		return b.blob.Size, true
	}
	return 0, false
}

func (p *pair) Room() int                    { return p.room }
func (p *pair) Ended(_ *Download, err error) { p.ended = append(p.ended, err) }
func (p *pair) Put(d *Download, n uint32, block []byte, isData bool) bool {
	if !bytes.Equal(block, p.blobs[d.key].block(n)) {
		p.t.Fatalf("block %d reached the sink altered", n)
	}
	if isData {
		p.blocks++
	}
	return true
}

func (p *pair) fetch(b *packedBlob, have *bitset.BitSet) *Download {
	d := NewDownload(b.blob, have, 0)
	p.blobs[d.key] = b
	p.receiver.Add(p.now, d)
	return d
}

// step gives each side a turn on the air.
func (p *pair) step() {
	p.now += 500 * time.Microsecond
	p.deliver(p.receiver.Append(p.now, wire.NewFrame(p.buf[:])))
	frame, _ := p.sender.Append(p.now, wire.NewFrame(p.buf[:]), p.maxFrame)
	p.deliver(frame)
}

func (p *pair) deliver(frame []byte) {
	if len(frame) > p.maxFrame {
		p.t.Fatalf("a frame of %d bytes", len(frame))
	}
	if !wire.Seal(frame) {
		return
	}
	arrives := p.air(frame)
	if !arrives {
		return
	}
	messages, err := wire.Parse(frame)
	for kind, body, ok := messages.Next(); ok && err == nil; kind, body, ok = messages.Next() {
		if kind == wire.Want {
			err = p.sender.Handle(p.now, body)
		} else {
			err = p.receiver.Handle(p.now, kind, body)
		}
	}
	if err != nil && (!p.forged || !errors.Is(err, wire.ErrOutOfSequence) || p.now > guardTime) {
		p.t.Fatal(err)
	}
}

func (p *pair) finish(want ...error) {
	p.t.Helper()
	for end := p.now + time.Minute; len(p.ended) < len(want); p.step() {
		if p.now > end {
			p.t.Fatalf("only %d of %d downloads ended", len(p.ended), len(want))
		}
	}
	for i := range want {
		if !errors.Is(p.ended[i], want[i]) {
			p.t.Fatalf("download %d ended with %v, want %v", i, p.ended[i], want[i])
		}
	}
}

func TestOnlyMissingBlocksArriveWhateverTheLink(t *testing.T) {
	for seed := range uint64(150) {
		random := rand.New(rand.NewPCG(seed, 0))
		p := newPair(t)
		missing := 0
		loss := random.Float64() * 0.6
		p.maxFrame = []int{1500, 2241, 2304}[seed%3]
		p.receiver.window = 32 + random.IntN(wire.Window-31)
		count := 1 + random.IntN(1<<random.IntN(9))
		for i := range count {
			b := newBlob(1+random.IntN((1<<random.IntN(23))/count+1), byte(i))
			have := bitset.New(0)
			held := random.Float64()
			for n := b.Nodes() + 1; n < b.Blocks(); n++ {
				have.SetTo(uint(n), random.Float64() < held)
			}
			missing += p.fetch(b, have).Missing()
		}
		p.air = func([]byte) bool {
			if r := p.receiver; r.pending > r.window+2*spareBuffers+maxSpans {
				t.Fatalf("seed %d: %d buffers for a window of %d", seed, r.pending, r.window)
			}
			return random.Float64() >= loss
		}
		p.finish(make([]error, count)...)
		if p.blocks != missing || p.receiver.pending != 0 {
			t.Errorf("seed %d: %d blocks arrived, want %d; %d buffers left", seed, p.blocks, missing, p.receiver.pending)
		}
	}
}

func TestMemoryDoesNotGrowWithTheBlob(t *testing.T) {
	p, random := newPair(t), rand.New(rand.NewPCG(1, 0))
	d := p.fetch(newBlob(138*138*certs.BlockSize+1, 1), bitset.New(0)) // three levels of nodes
	p.air = func([]byte) bool {
		if len(d.nodes) > 32 {
			t.Fatalf("%d tree nodes in memory", len(d.nodes))
		}
		return random.Float64() > 0.3
	}
	p.finish(nil)
}

func TestAlteredBlocks(t *testing.T) {
	for _, c := range []struct {
		times int
		want  error
	}{{1, nil}, {maxAltered, certs.ErrAltered}} {
		p, altered := newPair(t), 0
		p.fetch(newBlob(100_000, 1), bitset.New(0))
		p.air = func(frame []byte) bool {
			if p.blocks > 5*altered && altered < c.times && frame[wire.FrameHeader] == wire.Data {
				frame[len(frame)-1] ^= 1
				altered++
			}
			return true
		}
		p.finish(c.want)
		if p.counts.Altered != uint64(c.times) {
			t.Errorf("%d blocks counted as altered, want %d", p.counts.Altered, c.times)
		}
	}
}

func TestSenderThatLacksTheBlob(t *testing.T) {
	p := newPair(t)
	delete(p.blobs, p.fetch(newBlob(10, 1), bitset.New(0)).key)
	p.fetch(newBlob(5000, 2), bitset.New(0))
	p.finish(ErrLacking, nil)
}

func TestLackWithExtraBytesIsAccepted(t *testing.T) {
	p := newPair(t)
	d := p.fetch(newBlob(10, 1), nil)
	order := p.receiver.Append(0, nil)[wire.MessageHeader:]
	if err := p.receiver.Handle(0, wire.Lack, slices.Concat(d.key[:], order[:2], []byte("more"))); err != nil {
		t.Fatal(err)
	}
	p.finish(ErrLacking)
}

func TestBothSidesGiveUpAfterTheTimeout(t *testing.T) {
	p := newPair(t)
	p.fetch(newBlob(5_000_000, 1), bitset.New(0))
	for p.blocks < 100 {
		p.step()
	}
	cut := p.now
	p.air = func([]byte) bool { return false }
	p.finish(ErrStalled)
	if p.now < cut+wire.PeerTimeout || p.now > cut+wire.PeerTimeout+maxOrderPause || p.sender.Active(p.now) {
		t.Errorf("gave up %s after the cut", p.now-cut)
	}
}

func TestFullSinkPausesTheTransfer(t *testing.T) {
	p := newPair(t)
	p.fetch(newBlob(100_000, 1), bitset.New(0))
	for p.room = 0; p.now < 2*wire.PeerTimeout; {
		p.step()
	}
	if p.blocks > 0 {
		t.Errorf("%d blocks were sent to a full sink", p.blocks)
	}
	p.room = 10
	p.finish(nil)
}

func TestSteadyPathDoesNotAllocate(t *testing.T) {
	p := newPair(t)
	p.fetch(newBlob(30_000_000, 1), bitset.New(0))
	frames := func() {
		for range 1000 {
			p.step()
		}
	}
	frames()
	if allocs := testing.AllocsPerRun(5, frames); allocs > 0 || len(p.ended) > 0 {
		t.Errorf("%.0f allocations for 1,000 frames", allocs)
	}
}

// sample returns the body of the first message of a kind in a transfer.
func sample(t testing.TB, kind byte) (body []byte) {
	p := newPair(t)
	p.fetch(newBlob(5000, 1), bitset.New(0))
	p.air = func(frame []byte) bool {
		if body == nil && frame[wire.FrameHeader] == kind {
			body = bytes.Clone(frame[wire.FrameHeader+wire.MessageHeader:])
		}
		return true
	}
	p.finish(nil)
	return body
}

func FuzzSender(f *testing.F) {
	f.Add(sample(f, wire.Want))
	blob := newBlob(5000, 1)
	f.Fuzz(func(t *testing.T, body []byte) {
		p := newPair(t)
		p.blobs[KeyOf(blob.blob)] = blob
		_ = p.sender.Handle(0, body)
		for frames := 0; p.sender.Ready(0); frames++ {
			frame, _ := p.sender.Append(0, wire.NewFrame(nil), 1500)
			if len(frame) > 1500 || frames > maxOrderBlocks {
				t.Fatalf("frame %d has %d bytes", frames, len(frame))
			}
		}
	})
}

func FuzzReceiver(f *testing.F) {
	f.Add(byte(wire.Data), sample(f, wire.Data))
	f.Add(byte(wire.Lack), make([]byte, len(Key{})+2))
	blob := newBlob(5000, 1)
	f.Fuzz(func(t *testing.T, kind byte, body []byte) {
		p := newPair(t)
		p.fetch(blob, bitset.New(0))
		p.receiver.Append(0, wire.NewFrame(nil))
		p.forged = true
		_ = p.receiver.Handle(0, kind, body)
		// Whatever the message was, the download must end and the sink may get no wrong
		// block.
		for len(p.ended) == 0 {
			p.step()
		}
	})
}
