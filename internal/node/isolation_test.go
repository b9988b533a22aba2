package node_test

// These tests check that nothing one neighbour does, or fails to do, blocks sync with another.

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"broadside/internal/node/sim"
	"broadside/internal/proto/wire"
)

// star returns a value for World.Path that connects each car in paths to centre, and to no other.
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

func TestNeighbourThatCannotHearDoesNotUseUpTheAirtimeBudget(t *testing.T) {
	w := newWorld(t, 1)
	base := w.PublishMany(1200, 0)
	receiver := w.addCar("*").install(base)
	neighbour := w.addCar("*").install(base, w.PublishOne("tiles/0/1", 10))
	fresh := w.PublishOne("tiles/0/2", 10)
	next := w.addCar("*").install(base, fresh)
	matchSent := false
	w.Run(time.Second)
	w.Tap = func(_ *sim.Device, frame []byte) { matchSent = matchSent || frame[wire.FrameHeader] == wire.Match }
	w.Path = func(from, to *sim.Device, size int) sim.Path {
		if matchSent && from == receiver.Device {
			return sim.Path{}
		}
		return sim.Between(receiver.Device, neighbour.Device, clean)(from, to, size)
	}
	w.Run(time.Minute)
	w.connect(receiver, next, clean)
	w.waitFor(300*time.Millisecond, "the next car's update", receiver.has(fresh))
}

func TestParkedOfferDoesNotHideAnUrgentFile(t *testing.T) {
	w := newWorld(t, 1)
	old, big := w.PublishOne("alert", 10), w.PublishOne("big", 12_000_000)
	receiver := w.addCar("*").install(old, big[:1])
	firstSender := w.addCar("*").install(old, big)
	secondSender := w.addCar("*").install(old, big)
	w.connect(firstSender, receiver, clean)
	w.Run(300 * time.Millisecond)
	w.Path = star(receiver, map[*car]sim.Path{firstSender: clean, secondSender: clean})
	w.Run(time.Second)
	alert := w.Publish(200, map[string][]byte{"alert": w.RandomBytes(100)})
	secondSender.install(alert)
	w.waitFor(300*time.Millisecond, "the urgent file", receiver.has(alert))
}

func TestFileComesFromTheFasterPeer(t *testing.T) {
	for _, first := range []string{"far", "near"} {
		w := newWorld(t, 1)
		big := w.PublishOne("big", 10_000_000)
		far := w.addCar("*").install(big)
		near := w.addCar("*").install(big)
		receiver := w.addCar("*")
		paths := map[*car]sim.Path{far: {Rate: 1}, near: {Rate: 12}}
		early := map[string]*car{"far": far, "near": near}[first]
		w.connect(early, receiver, paths[early])
		w.Run(time.Second)
		w.Path = star(receiver, paths)
		t.Log(w.waitFor(11*time.Second, "from the "+first+" car first", receiver.has(big)))
	}
}

func TestFalsePrioritiesDoNotBlockOtherPeersDownloads(t *testing.T) {
	w := newWorld(t, 1)
	all := w.PublishMany(2300, 8)
	urgent := w.Publish(200, map[string][]byte{"alert": w.RandomBytes(100)})
	liar := w.addCar("*").install(all, urgent[:1])
	receiver := w.addCar("*").install(urgent[:1])
	honest := w.addCar("*").install(urgent)
	var lastData time.Duration
	w.tamper(liar, func(kind byte, body []byte) {
		switch {
		case kind == wire.Reply || kind == wire.Records:
			for record := range slices.Chunk(body[len(body)%recordSize:], recordSize) {
				record[recordPriorityOffset] = 255
			}
		case w.Now()-lastData > time.Second:
			lastData = w.Now() // One good message a second keeps the transfer from timing out.
		default:
			corruptBlobTag(kind, body)
		}
	}, wire.Reply, wire.Records, wire.Data, wire.LastData)
	w.connect(liar, receiver, clean)
	w.Run(2 * time.Second)
	w.Path = star(receiver, map[*car]sim.Path{liar: clean, honest: clean})
	w.waitFor(time.Second, "a file that the liar never offered", receiver.has(urgent))
}

func TestCorruptProvidersPageIsReadAgain(t *testing.T) {
	for name, corrupt := range map[string]func(byte, []byte){
		"forged":  flipLastBit,
		"emptied": func(_ byte, body []byte) { body[3] = 0xff }, // The first record's length then runs past the page.
	} {
		w := newWorld(t, 1)
		all := w.PublishOne("map", 100)
		sender := w.addCar("*").install(all)
		receiver := w.addCar("*")
		isFirst := true
		w.tamper(sender, func(kind byte, body []byte) {
			if isFirst {
				corrupt(kind, body)
			}
			isFirst = false
		}, wire.Providers)
		w.connectAll(clean)
		w.waitFor(1500*time.Millisecond, fmt.Sprint("after a page that was ", name), receiver.has(all))
	}
}
