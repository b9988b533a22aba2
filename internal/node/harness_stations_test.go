package node_test

// This file has stations that run only discovery, or only a bulk transfer, without a node.

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/bits-and-blooms/bitset"

	"broadside/bulk"
	"broadside/certs"
	"broadside/discovery"
	"broadside/internal/node/sim"
	"broadside/internal/proto/timing"
	"broadside/internal/proto/wire"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/fixture"
	"broadside/rawlink"
)

// A funcStation is a sim.Station that is made of three functions, and that talks to one peer.
type funcStation struct {
	peer     *sim.Device
	handle   func(now time.Duration, kind byte, body []byte) error
	append   func(now time.Duration, frame []byte) []byte
	deadline func(now time.Duration) time.Duration
}

func (p *funcStation) Receive(now time.Duration, _ rawlink.Addr, frame []byte) {
	messages := must.Get(wire.Parse(frame))
	for kind, body, ok := messages.Next(); ok; kind, body, ok = messages.Next() {
		must.Do(p.handle(now, kind, body))
	}
}

func (p *funcStation) Next(now time.Duration, buf []byte) ([]byte, rawlink.Addr) {
	frame := p.append(now, wire.NewFrame(buf))
	hasMessages := wire.Seal(frame)
	if hasMessages {
		return frame, p.peer.Addr
	}
	return nil, rawlink.Addr{}
}

func (p *funcStation) Deadline(now time.Duration) time.Duration { return p.deadline(now) }

// startDiscovery adds a device for each of two finders. Each begins as if it had just heard the
// other's beacon.
func startDiscovery(w *sim.World, random *rand.Rand, a, b *discovery.Finder, offer func(discovery.Record)) {
	devices, finders := []*sim.Device{w.Add(), w.Add()}, []*discovery.Finder{a, b}
	for i, self := range devices {
		peer := devices[1-i]
		s := finders[i].NewSession(w.Now(), self.Addr, peer.Addr, random, offer)
		s.Heard(discovery.Beacon{Summary: finders[1-i].Summary()})
		self.SetStation(&funcStation{
			peer: peer, handle: s.Handle,
			append:   func(now time.Duration, frame []byte) []byte { return s.Append(now, frame, rawlink.MaxFrame) },
			deadline: func(time.Duration) time.Duration { return s.Deadline() },
		})
	}
}

// A memoryBlob is one blob in memory. It is a bulk.Sink that discards the blocks, and sets done
// when all have arrived.
type memoryBlob struct {
	certs.Layout
	blob   certs.Blob
	packed []byte
	done   bool
}

func newMemoryBlob(content []byte) *memoryBlob {
	c, nodes := fixture.Describe("", content)
	return &memoryBlob{Layout: certs.NewLayout(c.Size), blob: c.Blob(), packed: slices.Concat(nodes, content)}
}

// A blobSource is the bulk.Source of a memoryBlob.
type blobSource struct{ *memoryBlob }

func (s blobSource) Size(bulk.Key) (uint64, bool)      { return s.blob.Size, true }
func (s blobSource) Block(_ bulk.Key, n uint32) []byte { return s.packed[s.Offset(n):s.Offset(n+1)] }

func (m *memoryBlob) Room() int                                     { return wire.Window }
func (m *memoryBlob) Put(*bulk.Download, uint32, []byte, bool) bool { return true }
func (m *memoryBlob) Ended(_ *bulk.Download, err error)             { m.done = err == nil }

// startTransfer adds two devices, of which one orders the blob from the other.
func startTransfer(w *sim.World, m *memoryBlob) {
	from, to := w.Add(), w.Add()
	sender := bulk.NewSender(blobSource{m}, 0)
	receiver := bulk.NewReceiver(m, new(bulk.Counts), 0)
	m.done = false
	receiver.Add(w.Now(), bulk.NewDownload(m.blob, bitset.New(0), 0))
	from.SetStation(&funcStation{
		peer:   to,
		handle: func(now time.Duration, _ byte, body []byte) error { return sender.Handle(now, body) },
		append: func(now time.Duration, frame []byte) []byte {
			frame, _ = sender.Append(now, frame, rawlink.MaxFrame)
			return frame
		},
		deadline: func(now time.Duration) time.Duration {
			if sender.Ready(now) {
				return now
			}
			return timing.Never
		},
	})
	to.SetStation(&funcStation{
		peer: from, handle: receiver.Handle, append: receiver.Append,
		deadline: func(time.Duration) time.Duration { return receiver.Deadline() },
	})
}
