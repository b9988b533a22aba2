package compat

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"broadside/discovery"
	"broadside/internal/test/must"
)

// meaning returns answers in a form that can be compared. It leaves out what the sender is
// free to choose: its contact and sequence numbers, how it splits data into messages, and
// extra bytes at the end of a beacon.
func meaning(answers []message) (lines []string) {
	inData := false
	for _, m := range answers {
		body, isData := bytes.Clone(m.body), m.kind == data || m.kind == lastData
		switch {
		case isData && inData:
			lines[len(lines)-1] += fmt.Sprintf("%x", body[10:])
		case isData:
			lines = append(lines, fmt.Sprintf("Data %x", body[2:]))
		case m.kind == beacon:
			clear(body[contactAt:][:2])
			lines = append(lines, fmt.Sprintf("Beacon %x", body[:beaconFlagsAt+1]))
		default:
			lines = append(lines, fmt.Sprintf("%s %x", kindNames[m.kind], body))
		}
		inData = isData
	}
	return slices.Compact(lines)
}

func TestFrozenQuestionsGetTheSameAnswers(t *testing.T) {
	eachRelease(t, func(t *testing.T, w workspace) {
		r, questions := w.newSimulation(), w.questions()
		ask := r.newAsker(r.startNode("store", "*"))
		for _, q := range questions {
			answers := ask(questions[0].frame, q.frame)
			if diff := cmp.Diff(meaning(q.answers), meaning(answers)); diff != "" || len(q.answers) == 0 {
				t.Errorf("the answers to %x (-frozen +now):\n%s", q.frame, diff)
			}
		}
	})
}

// replay makes a blank node fetch from a peer that can send only the frozen messages. Data
// messages of the kind lost are left out. It reports whether the files arrived.
func (w workspace) replay(dir string, lost byte) bool {
	byKind := map[byte][]message{}
	var content [][]byte
	for _, e := range w.heard() {
		for _, m := range messagesOf(e.frame) {
			byKind[m.kind] = append(byKind[m.kind], m)
		}
		if kind := e.frame[frameHeader]; kind != lost && slices.Contains([]byte{data, lastData, broadcastData, coded}, kind) {
			content = append(content, e.frame)
		}
	}
	r := w.newSimulation()
	p := &scriptedPeer{to: r.startNode(dir, heardFiles...).Addr}
	answer := func(request message, kind byte, body []byte) {
		p.queue = append(p.queue, frameOf(message{kind, slices.Concat(request.body[:2], body)}))
	}
	p.hear = func(m message) {
		switch m.kind {
		case beacon:
			hello := slices.IndexFunc(byKind[beacon], func(b message) bool { return contactOf(b) != 0 })
			if contactOf(m) == 0 {
				p.queue = append(p.queue, frameOf(byKind[beacon][hello]))
			}
		case providersRequest:
			answer(m, providers, byKind[providers][0].body[2:])
		case filters:
			answer(m, match, []byte{0xff}) // a filter that matches everything
		case records:
			answer(m, reply, append([]byte{0}, recordsOf(byKind, m)...))
		case certificateRequest:
			answer(m, certificate, certificateOf(byKind, m))
		case order:
			if len(p.queue) == 0 && len(m.body) > 5 {
				p.queue = content
			}
		}
	}
	r.Add().SetStation(p)
	return r.awaitFiles(dir, heardFiles...)
}

// recordsOf returns the frozen record of each file that a Records message names.
func recordsOf(byKind map[byte][]message, request message) (found []byte) {
	const size, id = 38, 20
	frozen := map[string][]byte{}
	for _, m := range byKind[reply] {
		for record := range slices.Chunk(m.body[3:], size) {
			frozen[string(record[:id])] = record
		}
	}
	for record := range slices.Chunk(request.body[2:], size) {
		found = append(found, frozen[string(record[:id])]...)
	}
	return found
}

// certificateOf returns the frozen answer to a certificate request, without its ticket.
func certificateOf(byKind map[byte][]message, request message) []byte {
	for _, m := range byKind[certificate] {
		c := m.body[3+int(m.body[2]):] // skip the holdings, which are under 128 bytes
		provider, rest := c[2:2+int(c[1])], c[2+int(c[1]):]
		id := sha256.Sum256(slices.Concat([]byte("broadside file 1\x00"), provider, []byte{0}, rest[2:2+int(rest[1])]))
		if bytes.HasPrefix(request.body[2:], id[:20]) {
			return m.body[2:]
		}
	}
	return nil
}

func TestFrozenAnswersBringTheFiles(t *testing.T) {
	eachRelease(t, func(t *testing.T, w workspace) {
		arrived := w.replay("blank", 0)
		if !arrived {
			t.Fatal("the files did not come")
		}
		w.expectPublished("blank", heardFiles...)
		for _, kind := range []byte{broadcastData, coded} {
			arrivedWithout := w.replay("without"+kindNames[kind], kind)
			if arrivedWithout {
				t.Errorf("the fixture shows nothing of %s, as the files come without it", kindNames[kind])
			}
		}
	})
}

func TestFrozenBeaconsMeanTheSame(t *testing.T) {
	eachRelease(t, func(t *testing.T, w workspace) {
		for i, e := range parseTranscript(w.frozen(beaconsFile)) {
			body := messagesOf(e.frame)[0].body
			b, err := discovery.ParseBeacon(body)
			if err != nil || b.Ask != (i == 1) || b.Settled != (i == 2) || b.MaxFrame != 2304 || !bytes.HasPrefix(b.Append(nil)[3:], body) {
				t.Errorf("%x is read as %+v, %v", body, b, err)
			}
		}
	})
}

// Other tests show that this build reads the frozen questions and writes the frozen answers.
// If it can also sync with itself, then it reads those answers and writes those questions
// too.
func TestFrozenStoreServesThisBuild(t *testing.T) {
	eachRelease(t, func(t *testing.T, w workspace) {
		w.configure("behind", "maps", "cameras")
		w.run("broadside import --config behind.toml " + oldRepo)
		r := w.newSimulation()
		r.startNode("store", "*")
		behind := r.startNode("behind", "maps", "cameras", withTree)
		arrived := r.awaitFiles("behind", withTree)
		if !arrived {
			t.Fatalf("%s did not come", withTree)
		}
		r.Run(time.Second)
		w.expectPublished("behind", withTree, patched)
		if saved, size := behind.Report().Bytes.Saved, len(w.read("source/"+patched)); int(saved) < size*95/100 {
			t.Errorf("the kept patch was not shared: %d of %d bytes were saved", saved, size)
		}
		must.NoError(t, behind.Stop())
		if w.has("behind/files/"+withdrawn) || w.files("behind")[revoked].Shared {
			t.Error("the withdrawal or the revocation was not shared")
		}
	})
}

func TestNodeIgnoresLaterFrames(t *testing.T) {
	eachRelease(t, func(t *testing.T, w workspace) {
		r, hello := w.newSimulation(), w.questions()[0]
		node := r.startNode("store", "*")
		ask := r.newAsker(node)
		answers := ask(laterVersion(hello.frame))
		if len(answers) > 0 || node.Report().Counters.Dropped["unknown_version"] != 1 {
			t.Errorf("a later version got the answers %v, and was counted as %v", answers, node.Report().Counters.Dropped)
		}
		longer := messagesOf(hello.frame)[0]
		longer.body[beaconFlagsAt] |= 0x80
		longer.body = append(longer.body, "later"...)
		for _, frame := range [][]byte{afterLaterKind(hello.frame), frameOf(longer)} {
			got := meaning(ask(frame))
			if !slices.Equal(got, meaning(hello.answers)) {
				t.Errorf("%x got the answers %q", frame, got)
			}
		}
	})
}

// The test learns from the node which message kinds exist: the node counts every other kind as unknown.
func TestEveryKindIsFrozen(t *testing.T) {
	frozen := map[byte]bool{}
	eachRelease(t, func(_ *testing.T, w workspace) {
		for _, e := range slices.Concat(w.questions(), w.heard()) {
			for _, m := range append(messagesOf(e.frame), e.answers...) {
				frozen[m.kind] = true
			}
		}
	})
	w := newWorkspace(t)
	must.NoError(t, unpack(releases(t)[0]+"/"+diskFile, w.dir))
	r := w.newSimulation()
	node, peer := r.startNode("blank"), r.Add()
	for kind := range 256 {
		before := node.Report().Counters.Dropped["unknown_message"]
		node.Node.Receive(r.Now(), peer.Addr, frameOf(message{byte(kind), nil}))
		if known := node.Report().Counters.Dropped["unknown_message"] == before; known != frozen[byte(kind)] {
			t.Errorf("kind %#02x: known to this build %t, in a release's frames %t", kind, known, !known)
		}
	}
}
