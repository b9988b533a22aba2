package node_test

// These tests have a neighbour that runs a later release.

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

// unknownKind is a kind of message that this release does not know.
const unknownKind = 0x7f

func appendMessage(frame []byte, kind byte, body []byte) []byte {
	frame, start := wire.Begin(frame, kind)
	return wire.End(append(frame, body...), start)
}

func sealed(frame []byte) []byte {
	wire.Seal(frame)
	return frame
}

// A laterNode imitates a later release. It gives a node's frames every kind of addition that the
// protocol allows: unknown flags, further fields and unknown messages.
type laterNode struct {
	sim.Station
	lengthened map[byte]bool // the kinds of message to which it has added a field
}

func (l laterNode) Next(now time.Duration, buf []byte) ([]byte, rawlink.Addr) {
	frame, to := l.Station.Next(now, buf)
	if frame == nil || len(frame) > 1000 {
		return frame, to
	}
	longer := wire.NewFrame(nil)
	messages := must.Get(wire.Parse(frame))
	for kind, body, ok := messages.Next(); ok; kind, body, ok = messages.Next() {
		body = slices.Clone(body)
		// Set all the flags that are not defined.
		switch kind {
		case wire.Beacon:
			body[len(body)-1] |= 0xfc
		case wire.Want:
			body[4] |= 0xf8
		}
		if kind == wire.Beacon || kind == wire.CertificateRequest {
			body = append(body, "more"...)
			l.lengthened[kind] = true
		}
		longer = appendMessage(appendMessage(longer, kind, body), unknownKind, []byte("news"))
	}
	return sealed(longer), to
}

// captureWarnings restarts the car with a logger that writes its warnings to the returned buffer.
func (c *car) captureWarnings() *bytes.Buffer {
	var log bytes.Buffer
	c.Log = slog.New(slog.NewTextHandler(&log, &slog.HandlerOptions{Level: slog.LevelWarn}))
	c.restart()
	return &log
}

func TestSyncWorksWithALaterReleaseOfTheSameProtocolVersion(t *testing.T) {
	w := newWorld(t, 1)
	ours, theirs := w.PublishOne("ours", 50_000), w.PublishOne("theirs", 50_000)
	older := w.addCar("*").install(ours)
	newer := w.addCar("*").install(theirs)
	log := older.captureWarnings()
	station := laterNode{newer.Node, map[byte]bool{}}
	newer.SetStation(station)
	w.connectAll(clean)
	w.waitFor(time.Second, "both files", older.has(theirs), newer.has(ours[1:]))
	w.Run(5 * time.Second)

	dropped := older.Report().Counters.Dropped
	if len(station.lengthened) != 2 || dropped["unknown_message"] == 0 || dropped["unknown_field"] == 0 || dropped["malformed"] > 0 {
		t.Errorf("kinds %v were lengthened, and it counted %v", station.lengthened, dropped)
	}
	if !older.warns("peer_newer") || len(older.Report().Health) != 1 || len(newer.Report().Health) > 0 {
		t.Errorf("the warnings are %v, and the neighbour's %v", older.Report().Health, newer.Report().Health)
	}
	if strings.Count(log.String(), "\n") != 1 || !strings.Contains(log.String(), newer.Addr.String()) {
		t.Errorf("the log has:\n%s", log)
	}
}

func TestUnreadableFramesAreLoggedOnce(t *testing.T) {
	beacon := sealed(discovery.Beacon{MaxFrame: rawlink.MaxFrame}.Append(wire.NewFrame(nil)))
	for _, c := range []struct {
		reason, code string
		frame        []byte
	}{
		{"unknown_version", "peer_incompatible", slices.Concat(beacon[:2], []byte{wire.Version + 1}, beacon[3:])},
		{"unknown_message", "peer_newer", sealed(appendMessage(wire.NewFrame(nil), unknownKind, nil))},
	} {
		t.Run(c.reason, func(t *testing.T) {
			w := newWorld(t, 1)
			receiver := w.addCar("*")
			log := receiver.captureWarnings()
			for i := range 1000 {
				receiver.Node.Receive(w.Now(), rawlink.Addr{2, 9, 4: byte(i >> 8), 5: byte(i)}, c.frame)
				w.Run(time.Millisecond)
			}
			if got := receiver.Report().Counters; got.Dropped[c.reason] != 1000 || got.Contacts > 0 {
				t.Errorf("it counted %+v", got)
			}
			w.Run(59 * time.Minute)
			if !receiver.warns(c.code) || strings.Count(log.String(), c.code) != 1 {
				t.Errorf("the warnings are %v, and the log has:\n%s", receiver.Report().Health, log)
			}
			w.Run(2 * time.Minute)
			if receiver.warns(c.code) {
				t.Error("the warning has lasted over an hour")
			}
			receiver.Node.Receive(w.Now(), rawlink.Addr{2, 9}, c.frame)
			if !receiver.warns(c.code) {
				t.Error("the warning does not come back")
			}
		})
	}
}

func TestUnknownMessageDoesNotAnswerAGreeting(t *testing.T) {
	receiver := newWorld(t, 1).addCar("*")
	frame := discovery.Beacon{MaxFrame: rawlink.MaxFrame}.Append(wire.NewFrame(nil))
	receiver.Node.Receive(0, rawlink.Addr{2, 9}, sealed(appendMessage(frame, unknownKind, nil)))
	if all := receiver.Node.Neighbours(0); len(all) != 1 || all[0].Answered {
		t.Errorf("after a broadcast, the neighbours are %+v", all)
	}
}

func TestSignedDataOfALaterFormatIsNotCountedAsAForgery(t *testing.T) {
	// The map gives the offset of the format byte in each kind of message.
	for kind, offset := range map[byte]int{wire.Certificate: 3, wire.Providers: 5} {
		w := newWorld(t, 1)
		newer := w.addCar("*").install(w.PublishOne("map", 10))
		receiver := w.addCar("*")
		w.tamper(newer, func(_ byte, body []byte) { body[min(offset, len(body)-1)] = 2 }, kind)
		w.connectAll(clean)
		w.waitFor(time.Second, "the warning", func() bool { return receiver.warns("peer_incompatible") })
		if receiver.refused("forged_certificate")() {
			t.Errorf("kind %#x was taken for a forgery", kind)
		}
	}
}
