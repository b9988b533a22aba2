package compat

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"path"
	"slices"
	"time"

	"broadside/internal/node/sim"
	"broadside/internal/test/must"
	"broadside/rawlink"
)

const (
	// questionsFile has frames to a node on the frozen store, each with its answers.
	// The first is a hello.
	questionsFile = "frames/questions.txt"
	// heardFile has what a blank node heard from that one, among others on a lossy channel.
	heardFile = "frames/heard.txt.gz"
	// beaconsFile has a broadcast, a hello that asks, and the broadcast of a settled node.
	beaconsFile = "frames/beacons.txt"
)

// heardFiles are what the frames of heardFile bring.
var heardFiles = []string{withTree, patched, "maps/empty"}

func (s site) questions() []exchange { return parseTranscript(s.frozen(questionsFile)) }

func (s site) heard() []exchange {
	return parseTranscript(unzip(s.frozen(heardFile)))
}

// A listener is a node that notes the frames that reach it.
type listener struct {
	sim.Station
	frames *[][]byte
}

func (l listener) Receive(now time.Duration, from rawlink.Addr, frame []byte) {
	*l.frames = append(*l.frames, bytes.Clone(frame))
	l.Station.Receive(now, from, frame)
}

func listen(d *sim.Device) *[][]byte {
	frames := new([][]byte)
	d.SetStation(listener{d.Node, frames})
	return frames
}

// around puts one device in range of all the others, and those out of each other's.
func around(centre *sim.Device, path sim.Path) func(from, to *sim.Device, _ int) sim.Path {
	return func(from, to *sim.Device, _ int) sim.Path {
		if from != centre && to != centre {
			return sim.Path{}
		}
		return path
	}
}

// receivePart gives the store some blocks of a file, in a poor contact that breaks.
func (s site) receivePart(name string) {
	s.configure("giver", name)
	s.run("broadside import --config giver.toml repo")
	r := s.road()
	r.Path = sim.Everywhere(sim.Path{Rate: 1, Loss: 0.3})
	taker, giver := r.car("store", name), r.car("giver", name)
	if !r.RunUntil(time.Minute, func() bool { return taker.Report().Bytes.Received >= 3*blockSize }) {
		s.t.Fatalf("nothing of %s came", name)
	}
	must.NoError(s.t, giver.Stop())
	r.Run(5 * time.Second)
	must.NoError(s.t, taker.Stop())
	s.remove("giver", "giver.toml")
}

func recordFrames(s site) map[string][]byte {
	asked, heard := s.recordDepot()
	var sent []message
	for _, frame := range append(asked, s.recordCrowd()...) {
		sent = append(sent, messagesOf(frame)...)
	}
	var beacons, replay transcript
	for flags := range byte(3) {
		beacons.add("beacon", s.first(sent, func(m message) bool {
			return m.kind == beacon && m.body[beaconFlagsAt] == flags && (contactOf(m) != 0) == (flags == 1)
		}))
	}
	for _, frame := range heard {
		replay.add("heard", frame)
	}
	hello := parseTranscript(beacons.Bytes())[1].frame
	return map[string][]byte{questionsFile: s.recordQuestions(hello, sent), beaconsFile: beacons.Bytes(), heardFile: zip(replay.Bytes())}
}

// first returns a frame with the first message of a sort.
func (s site) first(sent []message, is func(message) bool) []byte {
	s.t.Helper()
	i := slices.IndexFunc(sent, is)
	if i < 0 {
		s.t.Fatal("nobody sent such a message")
	}
	return frameOf(sent[i])
}

// recordQuestions puts to the store's node those that nodes have sent, and a few that a short
// contact does not bring about.
func (s site) recordQuestions(hello []byte, sent []message) []byte {
	r := s.road()
	node := r.car("store", "*")
	ask := r.asker(node)
	var questions transcript
	put := func(frame []byte, answers []message) {
		questions.add("question", frame)
		for _, m := range answers {
			questions.add("answer", frameOf(m))
		}
	}
	const orderHeader = "\x00\x01\x00\x00\x00"
	key := string(must.Get(hex.DecodeString(path.Base(s.blobOf("repo", withTree))[:16])))
	for _, frame := range [][]byte{
		hello,
		s.first(sent, func(m message) bool { return m.kind == roll && calls(m, node.Addr) }),
		frameOf(message{providersRequest, []byte("\x00\x07!cameras")}),                  // the retired keys after that name
		frameOf(message{order, []byte(orderHeader + "no blob!" + "\x00\x01\x00")}),      // draws a Lack
		frameOf(message{order, []byte(orderHeader + key + "\x82\x01\x03\x02\xef\x01")}), // blocks 130 to 132, less all but the fifth slice
	} {
		put(frame, ask(hello, frame))
	}
	const eachKind = 12
	seen, count := map[string]bool{}, map[byte]int{beacon: eachKind, roll: eachKind}
	for _, m := range sent {
		if answerKinds[m.kind] == nil || count[m.kind] == eachKind {
			continue
		}
		about := fmt.Sprintf("%x %x", m.kind, m.body[2:])
		if m.kind == order {
			about = fmt.Sprintf("%x %x", m.kind, m.body[len(orderHeader):])
		}
		if seen[about] {
			continue
		}
		seen[about] = true
		// An order that draws a frame or two shows as much as one that draws a hundred.
		if answers := ask(hello, frameOf(m)); len(answers) == 1 || len(answers) == 2 {
			put(frameOf(m), answers)
			count[m.kind]++
		}
	}
	return questions.Bytes()
}

// calls reports whether a roll asks an address for an answer.
func calls(roll message, addr rawlink.Addr) bool {
	for call := range slices.Chunk(roll.body, 10) {
		if rawlink.Addr(call) == addr && binary.BigEndian.Uint16(call[6:]) != 0 {
			return true
		}
	}
	return false
}

// recordDepot has the store serve several blank nodes at once, and then one that wants
// its parts. It returns what the store's node heard, and what the first blank one did.
func (s site) recordDepot() (asked, heard [][]byte) {
	r := s.road()
	giver := r.car("store", "*")
	r.Path = around(giver, sim.Path{Rate: 6, BroadcastLoss: 0.15})
	toGiver, toTaker := listen(giver), listen(r.car("taker", heardFiles...))
	for i := range 3 {
		r.car(fmt.Sprint("taker", i), heardFiles...)
	}
	if !r.gets("taker", heardFiles...) {
		s.t.Fatal("the files did not come")
	}
	heard = *toTaker
	r.car("parts", smallPart, bigPart, withdrawn)
	r.Run(3 * time.Second)
	must.NoError(s.t, giver.Stop())
	return *toGiver, heard
}

// recordCrowd returns what one of a crowd hears, which has rolls and settled beacons.
func (s site) recordCrowd() [][]byte {
	r := s.road()
	heard := listen(r.car("crowd"))
	for i := range 14 {
		r.car(fmt.Sprint("crowd", i))
	}
	r.Run(70 * time.Second)
	return *heard
}
