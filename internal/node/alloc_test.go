package node_test

import (
	"log/slog"
	"math/rand/v2"
	"testing"
	"time"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/node"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/fixture"
	"broadside/rawlink"
)

// A bench is a node with nothing around it that allocates.
type bench struct {
	*node.Node
	addr   rawlink.Addr
	worker fixture.Worker
	buf    [rawlink.MaxFrame]byte
}

// takeOver runs a car's store on a bench.
func takeOver(c *car) *bench {
	must.NoError(c.road.t, c.Stop())
	b, trust := &bench{addr: c.Addr}, certs.NewTrust(c.road.CA.Authority())
	store := must.Get(filestore.Open(c.dir, trust))
	c.road.t.Cleanup(func() { must.NoError(c.road.t, store.Close()) })
	b.Node = node.New(node.Config{
		Store: store, Trust: trust, Subscribe: c.subscribe, Addr: c.Addr, MaxFrame: rawlink.MaxFrame, Worker: &b.worker,
		Random: rand.New(rand.NewPCG(1, uint64(c.Addr[5]))), Log: slog.New(slog.DiscardHandler),
	})
	return b
}

func (b *bench) step(now time.Duration, peer *bench) {
	if frame, _ := b.Next(now, b.buf[:]); frame != nil {
		peer.Receive(now, b.addr, frame)
	}
	b.worker.Run(now)
}

// What is left is for each commit and tick, from disk to disk on both sides.
func TestSteadyTransferDoesNotAllocateForEachFrame(t *testing.T) {
	const frames = 4000
	r := newRoad(t, 1)
	a, b := takeOver(r.car("*").load(r.PublishOne("map", 30_000_000))), takeOver(r.car("*"))
	var now time.Duration
	allocs := testing.AllocsPerRun(2, func() {
		for range frames {
			now += 500 * time.Microsecond
			a.step(now, b)
			b.step(now, a)
		}
	})
	if got := b.Report(now).Bytes.Received; got < 2.9*frames*certs.BlockSize {
		t.Fatalf("only %d bytes moved", got)
	}
	t.Logf("%.3f allocations for each frame", allocs/frames)
	if allocs > frames/8 {
		t.Error("want at most one in eight frames")
	}
}
