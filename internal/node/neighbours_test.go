package node_test

// These tests hold that nothing one neighbour does, or fails to do, blocks sync
// with another.

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"broadside/internal/node/sim"
	"broadside/internal/proto/wire"
)

// star puts each of the other cars in range of the centre alone.
func star(centre *car, paths map[*car]sim.Path) func(from, to *sim.Device, size int) sim.Path {
	return func(from, to *sim.Device, size int) sim.Path {
		for c, path := range paths {
			if p := sim.Between(centre.Device, c.Device, path)(from, to, size); p.Rate > 0 {
				return p
			}
		}
		return sim.Path{}
	}
}

func TestDeafNeighbourDoesNotUseUpTheAirtimeBudget(t *testing.T) {
	r := newRoad(t, 1)
	base := r.PublishMany(1200, 0)
	b, deaf := r.car("*").load(base), r.car("*").load(base, r.PublishOne("tiles/0/1", 10))
	fresh := r.PublishOne("tiles/0/2", 10)
	next, cut := r.car("*").load(base, fresh), false
	r.Run(time.Second)
	r.Tap = func(_ *sim.Device, frame []byte) { cut = cut || frame[wire.FrameHeader] == wire.Match }
	r.Path = func(from, to *sim.Device, size int) sim.Path {
		if cut && from == b.Device {
			return sim.Path{}
		}
		return sim.Between(b.Device, deaf.Device, clean)(from, to, size)
	}
	r.Run(time.Minute)
	r.Path = sim.Between(b.Device, next.Device, clean)
	r.within(300*time.Millisecond, "the next car's update", b.has(fresh))
}

func TestParkedOfferDoesNotHideAnUrgentFile(t *testing.T) {
	r := newRoad(t, 1)
	old, big := r.PublishOne("alert", 10), r.PublishOne("big", 12_000_000)
	b, a, c := r.car("*").load(old, big[:1]), r.car("*").load(old, big), r.car("*").load(old, big)
	r.Path = sim.Between(a.Device, b.Device, clean)
	r.Run(300 * time.Millisecond)
	r.Path = star(b, map[*car]sim.Path{a: clean, c: clean})
	r.Run(time.Second)
	alert := r.Publish(200, map[string][]byte{"alert": r.RandomBytes(100)})
	c.load(alert)
	r.within(300*time.Millisecond, "the urgent file", b.has(alert))
}

func TestFileComesFromTheFasterPeer(t *testing.T) {
	for _, first := range []string{"far", "near"} {
		r := newRoad(t, 1)
		big := r.PublishOne("big", 10_000_000)
		far, near, b := r.car("*").load(big), r.car("*").load(big), r.car("*")
		paths := map[*car]sim.Path{far: {Rate: 1}, near: {Rate: 12}}
		early := map[string]*car{"far": far, "near": near}[first]
		r.Path = sim.Between(early.Device, b.Device, paths[early])
		r.Run(time.Second)
		r.Path = star(b, paths)
		t.Log(r.within(11*time.Second, "from the "+first+" car first", b.has(big)))
	}
}

func TestFalsePrioritiesDoNotTakeEveryFetch(t *testing.T) {
	r := newRoad(t, 1)
	all, urgent := r.PublishMany(2300, 8), r.Publish(200, map[string][]byte{"alert": r.RandomBytes(100)})
	liar, b, honest := r.car("*").load(all, urgent[:1]), r.car("*").load(urgent[:1]), r.car("*").load(urgent)
	var lastData time.Duration
	r.tamper(liar, func(kind byte, body []byte) {
		switch {
		case kind == wire.Reply || kind == wire.Records:
			for record := range slices.Chunk(body[len(body)%38:], 38) {
				record[36] = 255
			}
		case r.Now()-lastData > time.Second:
			lastData = r.Now() // just enough to stay alive
		default:
			body[2] ^= 1
		}
	}, wire.Reply, wire.Records, wire.Data, wire.LastData)
	r.Path = sim.Between(liar.Device, b.Device, clean)
	r.Run(2 * time.Second)
	r.Path = star(b, map[*car]sim.Path{liar: clean, honest: clean})
	r.within(time.Second, "a file that the liar never offered", b.has(urgent))
}

func TestSpoiltProvidersPageIsReadAgain(t *testing.T) {
	for name, spoil := range map[string]func(byte, []byte){
		"forged":  flipLast,
		"emptied": func(_ byte, body []byte) { body[3] = 0xff },
	} {
		r := newRoad(t, 1)
		all := r.PublishOne("map", 100)
		a, b, once := r.car("*").load(all), r.car("*"), true
		r.tamper(a, func(kind byte, body []byte) {
			if once {
				spoil(kind, body)
			}
			once = false
		}, wire.Providers)
		r.Path = sim.Everywhere(clean)
		r.within(1500*time.Millisecond, fmt.Sprint("after a page that was ", name), b.has(all))
	}
}
