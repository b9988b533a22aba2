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

// A bareNode is a node that runs without the simulator, because the simulator allocates memory
// for each frame.
type bareNode struct {
	*node.Node
	addr   rawlink.Addr
	worker fixture.Worker
	buf    [rawlink.MaxFrame]byte
}

// newBareNode stops a car, and starts a bareNode on its store.
func newBareNode(c *car) *bareNode {
	t := c.world.t
	must.NoError(t, c.Stop())
	trust := certs.NewTrust(c.world.CA.Authority())
	store := must.Get(filestore.Open(c.dir, trust))
	t.Cleanup(func() { must.NoError(t, store.Close()) })
	n := &bareNode{addr: c.Addr}
	n.Node = node.New(node.Config{
		Store: store, Trust: trust, Subscribe: c.subscribe, Addr: c.Addr, MaxFrame: rawlink.MaxFrame, Worker: &n.worker,
		Random: rand.New(rand.NewPCG(1, uint64(c.Addr[5]))), Log: slog.New(slog.DiscardHandler),
	})
	return n
}

// step sends at most one frame to peer, and then runs the node's jobs.
func (n *bareNode) step(now time.Duration, peer *bareNode) {
	frame, _ := n.Next(now, n.buf[:])
	if frame != nil {
		peer.Receive(now, n.addr, frame)
	}
	n.worker.Run(now)
}

// The count covers both nodes, from the sender's disk to the receiver's. Commits and ticks do
// allocate, so the limit is above zero.
func TestSteadyTransferDoesNotAllocateForEachFrame(t *testing.T) {
	const frames = 4000
	w := newWorld(t, 1)
	sender := newBareNode(w.addCar("*").install(w.PublishOne("map", 30_000_000)))
	receiver := newBareNode(w.addCar("*"))
	var now time.Duration
	allocs := testing.AllocsPerRun(2, func() {
		for range frames {
			now += 500 * time.Microsecond
			sender.step(now, receiver)
			receiver.step(now, sender)
		}
	})
	if got := receiver.Report(now).Bytes.Received; got < 2.9*frames*certs.BlockSize {
		t.Fatalf("only %d bytes moved", got)
	}
	t.Logf("%.3f allocations for each frame", allocs/frames)
	if allocs > frames/8 {
		t.Error("want at most one in eight frames")
	}
}
