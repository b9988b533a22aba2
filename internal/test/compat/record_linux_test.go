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
	// questionsFile holds frames that were sent to a node on the frozen store, each with its
	// answers. The first is a hello.
	questionsFile = "frames/questions.txt"
	// heardFile holds what a blank node heard from that node, while other nodes fetched too
	// on a lossy channel.
	heardFile = "frames/heard.txt.gz"
	// beaconsFile holds a broadcast beacon, a hello that asks for a beacon, and the
	// broadcast of a settled node.
	beaconsFile = "frames/beacons.txt"
)

// heardFiles are the files that the frames of heardFile carry.
var heardFiles = []string{withTree, patched, "maps/empty"}

func (w workspace) questions() []exchange { return parseTranscript(w.frozen(questionsFile)) }

func (w workspace) heard() []exchange {
	return parseTranscript(unzip(w.frozen(heardFile)))
}

// A listener is a node that records the frames that reach it.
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

// around puts one device in range of all the others, and keeps the others out of range of each other.
func around(centre *sim.Device, path sim.Path) func(from, to *sim.Device, _ int) sim.Path {
	return func(from, to *sim.Device, _ int) sim.Path {
		if from != centre && to != centre {
			return sim.Path{}
		}
		return path
	}
}

// receivePart gives the store some blocks of a file, in a lossy contact that ends early.
func (w workspace) receivePart(name string) {
	w.configure("sender", name)
	w.run("broadside import --config sender.toml repo")
	r := w.newSimulation()
	r.Path = sim.Everywhere(sim.Path{Rate: 1, Loss: 0.3})
	receiver, sender := r.startNode("store", name), r.startNode("sender", name)
	arrived := r.RunUntil(time.Minute, func() bool { return receiver.Report().Bytes.Received >= 3*blockSize })
	if !arrived {
		w.t.Fatalf("nothing of %s came", name)
	}
	must.NoError(w.t, sender.Stop())
	r.Run(5 * time.Second)
	must.NoError(w.t, receiver.Stop())
	w.remove("sender", "sender.toml")
}

func recordFrames(w workspace) map[string][]byte {
	asked, heard := w.recordDepot()
	var sent []message
	for _, frame := range append(asked, w.recordCrowd()...) {
		sent = append(sent, messagesOf(frame)...)
	}
	var beacons, replay transcript
	for flags := range byte(3) {
		beacons.add("beacon", w.first(sent, func(m message) bool {
			return m.kind == beacon && m.body[beaconFlagsAt] == flags && (contactOf(m) != 0) == (flags == 1)
		}))
	}
	for _, frame := range heard {
		replay.add("heard", frame)
	}
	hello := parseTranscript(beacons.Bytes())[1].frame
	return map[string][]byte{questionsFile: w.recordQuestions(hello, sent), beaconsFile: beacons.Bytes(), heardFile: zip(replay.Bytes())}
}

// first returns a frame with the first of the sent messages that satisfies is.
func (w workspace) first(sent []message, is func(message) bool) []byte {
	w.t.Helper()
	i := slices.IndexFunc(sent, is)
	if i < 0 {
		w.t.Fatal("nobody sent such a message")
	}
	return frameOf(sent[i])
}

// recordQuestions sends questions to the store's node and records its answers. The questions
// are those that nodes have sent, and a few that do not occur in a short contact.
func (w workspace) recordQuestions(hello []byte, sent []message) []byte {
	r := w.newSimulation()
	node := r.startNode("store", "*")
	ask := r.newAsker(node)
	var questions transcript
	put := func(frame []byte, answers []message) {
		questions.add("question", frame)
		for _, m := range answers {
			questions.add("answer", frameOf(m))
		}
	}
	const orderHeader = "\x00\x01\x00\x00\x00"
	key := string(must.Get(hex.DecodeString(path.Base(w.blobOf("repo", withTree))[:16])))
	for _, frame := range [][]byte{
		hello,
		w.first(sent, func(m message) bool { return m.kind == challenge && challenges(m, node.Addr) }),
		frameOf(message{providersRequest, []byte("\x00\x07!cameras")}),                  // asks for the retired keys after that name
		frameOf(message{order, []byte(orderHeader + "no blob!" + "\x00\x01\x00")}),      // is answered with a Lack
		frameOf(message{order, []byte(orderHeader + key + "\x82\x01\x03\x02\xef\x01")}), // blocks 130 to 132, but only the fifth slice
	} {
		put(frame, ask(hello, frame))
	}
	const eachKind = 12
	seen, count := map[string]bool{}, map[byte]int{beacon: eachKind, challenge: eachKind}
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
		// An order that is answered by a frame or two tests as much as one that is answered by a hundred.
		answers := ask(hello, frameOf(m))
		if len(answers) == 1 || len(answers) == 2 {
			put(frameOf(m), answers)
			count[m.kind]++
		}
	}
	return questions.Bytes()
}

// challenges reports whether a Challenge message asks addr for an answer.
func challenges(challenge message, addr rawlink.Addr) bool {
	for entry := range slices.Chunk(challenge.body, 10) {
		if rawlink.Addr(entry) == addr && binary.BigEndian.Uint16(entry[6:]) != 0 {
			return true
		}
	}
	return false
}

// recordDepot makes the store serve several blank nodes at once, and then a node that wants
// its partial files. It returns what the store's node heard, and what the first blank node
// heard.
func (w workspace) recordDepot() (asked, heard [][]byte) {
	r := w.newSimulation()
	sender := r.startNode("store", "*")
	r.Path = around(sender, sim.Path{Rate: 6, BroadcastLoss: 0.15})
	toSender, toReceiver := listen(sender), listen(r.startNode("receiver", heardFiles...))
	for i := range 3 {
		r.startNode(fmt.Sprint("receiver", i), heardFiles...)
	}
	arrived := r.awaitFiles("receiver", heardFiles...)
	if !arrived {
		w.t.Fatal("the files did not come")
	}
	heard = *toReceiver
	r.startNode("parts", smallPart, bigPart, withdrawn)
	r.Run(3 * time.Second)
	must.NoError(w.t, sender.Stop())
	return *toSender, heard
}

// recordCrowd returns what one node of a crowd hears, which includes challenges and settled beacons.
func (w workspace) recordCrowd() [][]byte {
	r := w.newSimulation()
	heard := listen(r.startNode("crowd"))
	for i := range 14 {
		r.startNode(fmt.Sprint("crowd", i))
	}
	r.Run(70 * time.Second)
	return *heard
}
