package node_test

// These tests have cars that hold only some blocks of a file.

import (
	"slices"
	"testing"
	"time"

	"broadside/certs"
	"broadside/internal/proto/wire"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/fixture"
)

// installBlocks installs only some data blocks of the last version in published, and all of the
// versions before it. keep is given each block's index and the number of data blocks, and
// reports whether to install that block. The car is then restarted.
func (c *car) installBlocks(published []fixture.Version, keep func(i, count uint32) bool) *car {
	v := published[len(published)-1]
	c.install(published[:len(published)-1])
	must.Get(c.Store.AddProvider(v.Record))
	in := must.Get(c.Store.Begin(v.Cert))
	layout := certs.NewLayout(v.Cert.Size)
	packed := slices.Concat(v.Tree, v.Content)
	must.NoError(c.world.t, in.Write(0, layout.Nodes(), v.Tree))
	for n := layout.Nodes(); n < layout.Blocks(); n++ {
		if keep(n-layout.Nodes(), layout.Blocks()-layout.Nodes()) {
			must.NoError(c.world.t, in.Write(n, n+1, packed[layout.Offset(n):layout.Offset(n+1)]))
		}
	}
	in.Close()
	c.restart()
	return c
}

func firstHalf(i, count uint32) bool { return i < count/2 }
func lastHalf(i, count uint32) bool  { return i >= count/2 }

func TestHalvesCompleteEachOther(t *testing.T) {
	for name, c := range map[string]struct {
		size int
		keep func(i, count uint32) bool
	}{
		"two blocks":       {3000, firstHalf},
		"no tree file":     {100_000, firstHalf},
		"large":            {3_000_000, firstHalf},
		"too many to list": {4_000_000, func(i, _ uint32) bool { return i%2 == 0 }},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, 1)
			v := w.PublishOne("map", c.size)
			a := w.addCar("*").installBlocks(v, c.keep)
			b := w.addCar("*").installBlocks(v, func(i, count uint32) bool { return !c.keep(i, count) })
			w.connectAll(lossy)
			w.waitFor(3*time.Second, "both", a.has(v), b.has(v))
			if got := a.Report().Bytes.Received + b.Report().Bytes.Received; got != uint64(c.size) {
				t.Errorf("%d bytes were received", got)
			}
		})
	}
}

func TestSeveralHoldersSendNoBlockTwice(t *testing.T) {
	const size = 3_000_000
	w := newWorld(t, 2)
	v := w.PublishOne("map", size)
	middle := func(i, count uint32) bool { return i > count/4 && i < 3*count/4 }
	holders := []*car{w.addCar("*").installBlocks(v, firstHalf), w.addCar("*").installBlocks(v, middle), w.addCar("*").installBlocks(v, lastHalf)}
	receiver := w.addCar("*")
	w.connectAllTo(receiver)
	// The holders hear only the receiver, so all that they send goes to it.
	w.waitFor(5*time.Second, "the file", receiver.has(v))
	var sent uint64
	for _, h := range holders {
		sent += h.Report().Bytes.Sent
	}
	if got := receiver.Report(); got.Bytes.Duplicate > 0 || sent > size*102/100 {
		t.Errorf("%d bytes were sent, and %d came twice", sent, got.Bytes.Duplicate)
	}
}

func TestBlocksArePassedOnWhileTheyArrive(t *testing.T) {
	w := newWorld(t, 3)
	v := w.PublishOne("map", 8_000_000)
	origin := w.addCar("*").install(v)
	relay := w.addCar("*")
	last := w.addCar("*")
	w.connectAllTo(relay)
	w.waitFor(10*time.Second, "the first hop", relay.has(v))
	if got := last.Report().Bytes.Received; got < 3_000_000 {
		t.Errorf("the second hop had only %d bytes by then", got)
	}
	w.waitFor(2*time.Second, "the second hop", last.has(v))
	if sent := origin.Report().Bytes.Sent + relay.Report().Bytes.Sent; sent > 16_500_000 {
		t.Errorf("%d bytes were sent", sent)
	}
}

func TestOlderWholeVersionIsOfferedBesideANewerPartial(t *testing.T) {
	w := newWorld(t, 4)
	v1, v2 := w.PublishOne("map", 50_000), w.PublishOne("map", 500_000)
	sender := w.addCar("*").install(v1).installBlocks(v2, firstHalf)
	receiver := w.addCar("*")
	traffic := countTraffic(w.World)
	w.connectAll(clean)
	w.waitFor(time.Second, "the old version and the half", receiver.has(v1), func() bool { return receiver.Report().Bytes.Received > 290_000 })
	w.Run(time.Second)
	before := traffic.totalFrames() - traffic.frames[wire.Beacon]
	w.Run(5 * time.Second)
	if more := traffic.totalFrames() - traffic.frames[wire.Beacon] - before; more > 0 || !sender.has(v1)() {
		t.Errorf("%d frames besides beacons, though both cars hold the same", more)
	}
}

func TestCorruptPartialIsNotPassedOn(t *testing.T) {
	w := newWorld(t, 5)
	v := w.PublishOne("map", 1_000_000)
	sender := w.addCar("*").installBlocks(v, firstHalf)
	receiver := w.addCar("*")
	sender.corruptFiles("incoming/*")
	w.connectAll(clean)
	w.Run(time.Second)
	if len(sender.Store.File(v[1].Cert.FileID()).Partials) > 0 || receiver.refused("altered_block")() || receiver.Report().Bytes.Received > 100 {
		t.Errorf("the holder has %+v, and the other %+v", sender.Report().Files(), receiver.Report().Bytes)
	}
}
