package compat

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"time"

	"broadside/certs"
	"broadside/internal/content/pattern"
	"broadside/internal/node/sim"
	"broadside/internal/test/must"
	"broadside/rawlink"
)

// The frame layout and the message kinds are written out here, so that they cannot change
// together with the product's constants.
const (
	beacon, challenge                     = 0x01, 0x02
	providersRequest, providers           = 0x10, 0x11
	certificateRequest, certificate       = 0x12, 0x13
	filters, match, records, reply        = 0x20, 0x21, 0x22, 0x23
	order, data, lastData, lack           = 0x30, 0x31, 0x32, 0x33
	broadcastData, coded                  = 0x34, 0x35
	frameHeader, contactAt, beaconFlagsAt = 5, 30, 32
)

var kindNames = map[byte]string{
	beacon: "Beacon", challenge: "Challenge", providersRequest: "ProvidersRequest", providers: "Providers",
	certificateRequest: "CertificateRequest", certificate: "Certificate", filters: "Filters", match: "Match", records: "Records", reply: "Reply",
	order: "Want", data: "Data", lastData: "LastData", lack: "Lack", broadcastData: "BroadcastData", coded: "Coded",
}

// answerKinds says which kinds of message answer each kind of question.
var answerKinds = map[byte][]byte{
	beacon: {beacon}, laterKind: {beacon}, challenge: {challenge}, providersRequest: {providers}, certificateRequest: {certificate},
	filters: {match}, records: {reply}, order: {data, lastData, lack},
}

type message struct {
	kind byte
	body []byte
}

func frameOf(messages ...message) []byte {
	var all []byte
	for _, m := range messages {
		all = append(binary.BigEndian.AppendUint16(append(all, m.kind), uint16(len(m.body))), m.body...)
	}
	return append(binary.BigEndian.AppendUint16([]byte{0xb5, 0x1d, 1}, uint16(len(all))), all...)
}

// messagesOf splits a frame into its messages. It panics unless frameOf would give the same frame again.
func messagesOf(frame []byte) (all []message) {
	for rest := frame[frameHeader:]; len(rest) > 0; {
		end := 3 + int(binary.BigEndian.Uint16(rest[1:]))
		all, rest = append(all, message{rest[0], bytes.Clone(rest[3:end])}), rest[end:]
	}
	if !bytes.Equal(frameOf(all...), frame) {
		panic(fmt.Sprintf("not a frame of version 1: %x", frame))
	}
	return all
}

// laterKind is a message kind that no release has yet. The tests put it before a beacon.
const laterKind = 0xee

func laterVersion(frame []byte) []byte { return slices.Concat(frame[:2], []byte{99}, frame[3:]) }

func afterLaterKind(frame []byte) []byte {
	return frameOf(append([]message{{laterKind, []byte("later")}}, messagesOf(frame)...)...)
}

// A transcript has a line for each frame: its role, the kind of its first message, and its bytes.
type transcript struct{ bytes.Buffer }

func (t *transcript) add(role string, frame []byte) {
	fmt.Fprintf(t, "%s %s %x\n", role, kindNames[frame[frameHeader]], frame)
}

// An exchange is a frame, and the messages that answered it.
type exchange struct {
	frame   []byte
	answers []message
}

func parseTranscript(text []byte) (all []exchange) {
	for line := range strings.Lines(string(text)) {
		words := strings.Fields(line)
		frame := must.Get(hex.DecodeString(words[2]))
		if words[0] == "answer" {
			all[len(all)-1].answers = append(all[len(all)-1].answers, messagesOf(frame)...)
		} else {
			all = append(all, exchange{frame: frame})
		}
	}
	return all
}

// A scriptedPeer is a station that sends the frames in its queue, and passes what it receives to hear.
type scriptedPeer struct {
	to    rawlink.Addr
	queue [][]byte
	hear  func(message)
}

func (p *scriptedPeer) Receive(_ time.Duration, _ rawlink.Addr, frame []byte) {
	for _, m := range messagesOf(frame) {
		p.hear(m)
	}
}

func (p *scriptedPeer) Next(time.Duration, []byte) (frame []byte, to rawlink.Addr) {
	frame, p.queue = p.queue[0], p.queue[1:]
	return frame, p.to
}

func (p *scriptedPeer) Deadline(now time.Duration) time.Duration {
	if len(p.queue) > 0 {
		return now
	}
	return now + time.Hour
}

// A simulation is an emulated channel, on which nodes of this build run in virtual time.
type simulation struct {
	workspace
	*sim.World
}

func (w workspace) newSimulation() simulation {
	r := simulation{w, sim.New(1)}
	r.Path = sim.Everywhere(sim.Path{Rate: 54})
	return r
}

// startNode starts a node on the store in dir. The first node has the same address in every simulation.
func (r simulation) startNode(dir string, subscribe ...string) *sim.Device {
	d := r.Add()
	patterns := pattern.List{}
	d.Addr = rawlink.Addr{2, 0, 0, 0, 0, d.Addr[5]}
	for _, text := range subscribe {
		patterns = append(patterns, must.Get(pattern.Parse(text)))
	}
	must.NoError(r.t, d.Start(r.path(dir), patterns, must.Get(certs.ParseAuthority(strings.TrimSpace(string(r.read(caDir+"/ca.pub")))))))
	r.t.Cleanup(func() { must.NoError(r.t, d.Stop()) })
	return d
}

// awaitFiles runs the simulation until the files are in the store in dir, and reports
// whether they arrived in time.
func (r simulation) awaitFiles(dir string, names ...string) bool {
	return r.RunUntil(10*time.Second, func() bool {
		return r.Now()%(50*time.Millisecond) == 0 && !slices.ContainsFunc(names, func(name string) bool { return !r.has(dir + "/files/" + name) })
	})
}

// newAsker returns a function that starts a new contact with the node, sends it the frames,
// and returns its answers to the last one.
func (r simulation) newAsker(node *sim.Device) func(frames ...[]byte) []message {
	device := r.Add()
	return func(frames ...[]byte) (answers []message) {
		for _, frame := range frames {
			kinds := answerKinds[frame[frameHeader]]
			answers = nil
			device.SetStation(&scriptedPeer{to: node.Addr, queue: [][]byte{frame}, hear: func(m message) {
				if slices.Contains(kinds, m.kind) && (m.kind != beacon || contactOf(m) != 0) {
					answers = append(answers, m)
				}
			}})
			r.Run(90 * time.Millisecond)
		}
		must.NoError(r.t, device.Stop())
		r.Run(3 * time.Second)
		return answers
	}
}

func contactOf(beacon message) uint16 { return binary.BigEndian.Uint16(beacon.body[contactAt:]) }
