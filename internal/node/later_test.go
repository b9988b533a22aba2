package node_test

// These tests have a neighbour of a later release.

import (
	"bytes"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"time"

	"broadside/discovery"
	"broadside/internal/node/sim"
	"broadside/internal/proto/wire"
	"broadside/internal/test/must"
	"broadside/rawlink"
)

func appendMessage(frame []byte, kind byte, body []byte) []byte {
	frame, start := wire.Begin(frame, kind)
	return wire.End(append(frame, body...), start)
}

func sealed(frame []byte) []byte {
	wire.Seal(frame)
	return frame
}

// A laterNode is a node whose frames have every addition that the protocol allows.
type laterNode struct {
	sim.Station
	lengthened map[byte]bool
}

func (l laterNode) Next(now time.Duration, buf []byte) ([]byte, rawlink.Addr) {
	frame, to := l.Station.Next(now, buf)
	if frame == nil || len(frame) > 1000 {
		return frame, to
	}
	longer, messages := wire.NewFrame(nil), must.Get(wire.Parse(frame))
	for kind, body, ok := messages.Next(); ok; kind, body, ok = messages.Next() {
		body = slices.Clone(body)
		switch kind {
		case wire.Beacon:
			body[len(body)-1] |= 0xfc
		case wire.Want:
			body[4] |= 0xf8
		}
		if kind == wire.Beacon || kind == wire.CertificateRequest {
			body, l.lengthened[kind] = append(body, "more"...), true
		}
		longer = appendMessage(appendMessage(longer, kind, body), 0x7f, []byte("news"))
	}
	return sealed(longer), to
}

func (c *car) keepLog() *bytes.Buffer {
	var log bytes.Buffer
	c.Log = slog.New(slog.NewTextHandler(&log, &slog.HandlerOptions{Level: slog.LevelWarn}))
	c.restart()
	return &log
}

func TestSyncGoesOnWithALaterReleaseOfThisVersion(t *testing.T) {
	r := newRoad(t, 1)
	ours, theirs := r.PublishOne("ours", 50_000), r.PublishOne("theirs", 50_000)
	b, newer := r.car("*").load(ours), r.car("*").load(theirs)
	log, station := b.keepLog(), laterNode{newer.Node, map[byte]bool{}}
	newer.SetStation(station)
	r.Path = sim.Everywhere(clean)
	r.within(time.Second, "both files", b.has(theirs), newer.has(ours[1:]))
	r.Run(5 * time.Second)

	dropped := b.Report().Counters.Dropped
	if len(station.lengthened) != 2 || dropped["unknown_message"] == 0 || dropped["unknown_field"] == 0 || dropped["malformed"] > 0 {
		t.Errorf("kinds %v were lengthened, and it counted %v", station.lengthened, dropped)
	}
	if !b.warns("peer_newer") || len(b.Report().Health) != 1 || len(newer.Report().Health) > 0 {
		t.Errorf("the warnings are %v, and the neighbour's %v", b.Report().Health, newer.Report().Health)
	}
	if strings.Count(log.String(), "\n") != 1 || !strings.Contains(log.String(), newer.Addr.String()) {
		t.Errorf("the log has:\n%s", log)
	}
}

func TestUnreadableFramesAreToldOfOnce(t *testing.T) {
	beacon := sealed(discovery.Beacon{MaxFrame: rawlink.MaxFrame}.Append(wire.NewFrame(nil)))
	for _, c := range []struct {
		reason, code string
		frame        []byte
	}{
		{"unknown_version", "peer_incompatible", slices.Concat(beacon[:2], []byte{wire.Version + 1}, beacon[3:])},
		{"unknown_message", "peer_newer", sealed(appendMessage(wire.NewFrame(nil), 0x7f, nil))},
	} {
		t.Run(c.reason, func(t *testing.T) {
			r := newRoad(t, 1)
			b := r.car("*")
			log := b.keepLog()
			for i := range 1000 {
				b.Node.Receive(r.Now(), rawlink.Addr{2, 9, 4: byte(i >> 8), 5: byte(i)}, c.frame)
				r.Run(time.Millisecond)
			}
			if got := b.Report().Counters; got.Dropped[c.reason] != 1000 || got.Contacts > 0 {
				t.Errorf("it counted %+v", got)
			}
			r.Run(59 * time.Minute)
			if !b.warns(c.code) || strings.Count(log.String(), c.code) != 1 {
				t.Errorf("the warnings are %v, and the log has:\n%s", b.Report().Health, log)
			}
			r.Run(2 * time.Minute)
			if b.warns(c.code) {
				t.Error("the warning has lasted over an hour")
			}
			b.Node.Receive(r.Now(), rawlink.Addr{2, 9}, c.frame)
			if !b.warns(c.code) {
				t.Error("the warning does not come back")
			}
		})
	}
}

func TestUnknownMessageDoesNotAnswerAGreeting(t *testing.T) {
	b := newRoad(t, 1).car("*")
	frame := discovery.Beacon{MaxFrame: rawlink.MaxFrame}.Append(wire.NewFrame(nil))
	b.Node.Receive(0, rawlink.Addr{2, 9}, sealed(appendMessage(frame, 0x7f, nil)))
	if all := b.Node.Neighbours(0); len(all) != 1 || all[0].Answered {
		t.Errorf("after a broadcast, the neighbours are %+v", all)
	}
}

func TestSignedThingOfALaterFormatIsNoForgery(t *testing.T) {
	// Each format byte follows the ticket, and a length or two.
	for kind, at := range map[byte]int{wire.Certificate: 3, wire.Providers: 5} {
		r := newRoad(t, 1)
		newer, b := r.car("*").load(r.PublishOne("map", 10)), r.car("*")
		r.tamper(newer, func(_ byte, body []byte) { body[min(at, len(body)-1)] = 2 }, kind)
		r.Path = sim.Everywhere(clean)
		r.within(time.Second, "the warning", func() bool { return b.warns("peer_incompatible") })
		if b.refused("forged_certificate")() {
			t.Errorf("kind %#x was taken for a forgery", kind)
		}
	}
}
