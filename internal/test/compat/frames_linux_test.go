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

// meaning leaves out of answers what their sender is free to choose: its contact and
// sequence numbers, how it cuts data into messages, and further bytes in a beacon.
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
	eachRelease(t, func(t *testing.T, s site) {
		r, questions := s.road(), s.questions()
		ask := r.asker(r.car("store", "*"))
		for _, q := range questions {
			if diff := cmp.Diff(meaning(q.answers), meaning(ask(questions[0].frame, q.frame))); diff != "" || len(q.answers) == 0 {
				t.Errorf("the answers to %x (-frozen +now):\n%s", q.frame, diff)
			}
		}
	})
}

// replay has a blank node fetch from a peer that knows only the frozen messages, less
// those of one kind. It reports whether the files came.
func (s site) replay(dir string, lost byte) bool {
	byKind := map[byte][]message{}
	var content [][]byte
	for _, e := range s.heard() {
		for _, m := range messagesOf(e.frame) {
			byKind[m.kind] = append(byKind[m.kind], m)
		}
		if kind := e.frame[frameHeader]; kind != lost && slices.Contains([]byte{data, lastData, shared, coded}, kind) {
			content = append(content, e.frame)
		}
	}
	r := s.road()
	p := &puppet{to: r.car(dir, heardFiles...).Addr}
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
			answer(m, match, []byte{0xff}) // a filter that holds everything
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
	return r.gets(dir, heardFiles...)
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

// certificateOf returns the frozen answer, less its ticket, that is for the file in a request.
func certificateOf(byKind map[byte][]message, request message) []byte {
	for _, m := range byKind[certificate] {
		c := m.body[3+int(m.body[2]):] // after the holdings, of under 128 bytes
		provider, rest := c[2:2+int(c[1])], c[2+int(c[1]):]
		id := sha256.Sum256(slices.Concat([]byte("broadside file 1\x00"), provider, []byte{0}, rest[2:2+int(rest[1])]))
		if bytes.HasPrefix(request.body[2:], id[:20]) {
			return m.body[2:]
		}
	}
	return nil
}

func TestFrozenAnswersBringTheFiles(t *testing.T) {
	eachRelease(t, func(t *testing.T, s site) {
		if !s.replay("blank", 0) {
			t.Fatal("the files did not come")
		}
		s.expectPublished("blank", heardFiles...)
		for _, kind := range []byte{shared, coded} {
			if s.replay("without"+kindNames[kind], kind) {
				t.Errorf("the fixture shows nothing of %s, as the files come without it", kindNames[kind])
			}
		}
	})
}

func TestFrozenBeaconsMeanTheSame(t *testing.T) {
	eachRelease(t, func(t *testing.T, s site) {
		for i, e := range parseTranscript(s.frozen(beaconsFile)) {
			body := messagesOf(e.frame)[0].body
			b, err := discovery.ParseBeacon(body)
			if err != nil || b.Ask != (i == 1) || b.Settled != (i == 2) || b.MaxFrame != 2304 || !bytes.HasPrefix(b.Append(nil)[3:], body) {
				t.Errorf("%x is read as %+v, %v", body, b, err)
			}
		}
	})
}

// With the answers written as they were and the questions read as they were, this shows
// that the answers are read, and the questions written, as they were.
func TestFrozenStoreServesThisBuild(t *testing.T) {
	eachRelease(t, func(t *testing.T, s site) {
		s.configure("behind", "maps", "cameras")
		s.run("broadside import --config behind.toml " + oldRepo)
		r := s.road()
		r.car("store", "*")
		behind := r.car("behind", "maps", "cameras", withTree)
		if !r.gets("behind", withTree) {
			t.Fatalf("%s did not come", withTree)
		}
		r.Run(time.Second)
		s.expectPublished("behind", withTree, patched)
		if saved, size := behind.Report().Bytes.Saved, len(s.read("source/"+patched)); int(saved) < size*95/100 {
			t.Errorf("the kept patch was not passed on: %d of %d bytes were saved", saved, size)
		}
		must.NoError(t, behind.Stop())
		if s.has("behind/files/"+withdrawn) || s.files("behind")[revoked].Shared {
			t.Error("the withdrawal or the revocation was not passed on")
		}
	})
}

func TestNodeIgnoresLaterFrames(t *testing.T) {
	eachRelease(t, func(t *testing.T, s site) {
		r, hello := s.road(), s.questions()[0]
		node := r.car("store", "*")
		ask := r.asker(node)
		if answers := ask(laterVersion(hello.frame)); len(answers) > 0 || node.Report().Counters.Dropped["unknown_version"] != 1 {
			t.Errorf("a later version drew %v, and was counted as %v", answers, node.Report().Counters.Dropped)
		}
		longer := messagesOf(hello.frame)[0]
		longer.body[beaconFlagsAt] |= 0x80
		longer.body = append(longer.body, "later"...)
		for _, frame := range [][]byte{afterLaterKind(hello.frame), frameOf(longer)} {
			if got := meaning(ask(frame)); !slices.Equal(got, meaning(hello.answers)) {
				t.Errorf("%x drew %q", frame, got)
			}
		}
	})
}

// The node itself says which kinds there are: it counts every other as unknown.
func TestEveryKindIsFrozen(t *testing.T) {
	frozen := map[byte]bool{}
	eachRelease(t, func(_ *testing.T, s site) {
		for _, e := range slices.Concat(s.questions(), s.heard()) {
			for _, m := range append(messagesOf(e.frame), e.answers...) {
				frozen[m.kind] = true
			}
		}
	})
	s := newSite(t)
	must.NoError(t, unpack(releases(t)[0]+"/"+diskFile, s.dir))
	r := s.road()
	node, peer := r.car("blank"), r.Add()
	for kind := range 256 {
		before := node.Report().Counters.Dropped["unknown_message"]
		node.Node.Receive(r.Now(), peer.Addr, frameOf(message{byte(kind), nil}))
		if known := node.Report().Counters.Dropped["unknown_message"] == before; known != frozen[byte(kind)] {
			t.Errorf("kind %#02x: known to this build %t, in a release's frames %t", kind, known, !known)
		}
	}
}
