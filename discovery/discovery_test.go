package discovery

import (
	"encoding/binary"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"
	"time"

	"broadside/certs"
	"broadside/internal/proto/timing"
	"broadside/internal/proto/wire"
)

func fileID(i int) certs.FileID { return certs.NewFileID("maps", strconv.Itoa(i)) }

func put(s *Finder, i int, version uint32) {
	s.Put(Record{File: fileID(i), Stamp: certs.Stamp{Version: version}},
		State(certs.NewFileID(strconv.Itoa(int(version)), strconv.Itoa(i))))
}

func finderOf(count int) *Finder {
	f := new(Finder)
	for i := range count {
		put(f, i, 1)
	}
	return f
}

// A meeting is two sessions joined by a link that takes a millisecond.
type meeting struct {
	now      time.Duration
	sessions [2]*Session
	offered  [2]map[certs.FileID]bool
	random   *rand.Rand
	loss     float64
	maxFrame int
	filters  int
}

func meet(now time.Duration, seed uint64, a, b *Finder, addrB byte) *meeting {
	m := &meeting{now: now, random: rand.New(rand.NewPCG(seed, 0)), maxFrame: 2304}
	addrs := [2][6]byte{{1}, {addrB}}
	for i, f := range []*Finder{a, b} {
		m.offered[i] = map[certs.FileID]bool{}
		m.sessions[i] = f.NewSession(now, addrs[i], addrs[1-i], m.random, func(r Record) { m.offered[i][r.File] = true })
	}
	return m
}

func (m *meeting) run(t *testing.T, d time.Duration) {
	for end := m.now + d; m.now < end; m.now += time.Millisecond {
		for i, s := range m.sessions {
			other := m.sessions[1-i]
			s.Heard(Beacon{Summary: other.finder.Summary()})
			if s.Deadline() > m.now {
				continue
			}
			frame := s.Append(m.now, wire.NewFrame(nil), m.maxFrame)
			if !wire.Seal(frame) || len(frame) > m.maxFrame {
				t.Fatalf("a frame of %d bytes when one was due", len(frame))
			}
			lost := m.random.Float64() < m.loss
			if lost {
				continue
			}
			messages, _ := wire.Parse(frame)
			for kind, body, ok := messages.Next(); ok; kind, body, ok = messages.Next() {
				if err := other.Handle(m.now, kind, body); err != nil {
					t.Fatal(err)
				}
				if kind == wire.Filters {
					m.filters++
				}
			}
		}
	}
}

func TestEveryDifferenceIsFoundAndNoOther(t *testing.T) {
	for seed := range uint64(60) {
		random := rand.New(rand.NewPCG(seed, 1))
		var finders [2]Finder
		want := [2]map[certs.FileID]bool{{}, {}}
		for i := range random.IntN(1 << random.IntN(13)) {
			versions := [2]int{random.IntN(4) - 1, random.IntN(4) - 1} // -1: not subscribed
			for side, v := range versions {
				if v >= 0 {
					put(&finders[side], i, uint32(v))
				}
				if v >= 0 && versions[1-side] > v {
					want[side][fileID(i)] = true
				}
			}
		}
		m := meet(0, seed, &finders[0], &finders[1], 2)
		m.loss = random.Float64() / 2
		m.maxFrame = []int{1500, 2296, 2304}[seed%3]
		m.run(t, 5*time.Second)
		for side := range want {
			if !maps.Equal(m.offered[side], want[side]) {
				t.Errorf("seed %d: side %d was offered %d files, want %d", seed, side, len(m.offered[side]), len(want[side]))
			}
		}
	}
}

func TestCache(t *testing.T) {
	a, b := finderOf(10), finderOf(20)
	rounds := func(at time.Duration, addrB byte, d time.Duration) int {
		m := meet(at, 1, a, b, addrB)
		m.run(t, d)
		return m.filters
	}
	for _, step := range []struct {
		name   string
		before func()
		at     time.Duration
		addr   byte
		stay   time.Duration
		want   int
	}{
		{"a stranger", nil, 0, 2, time.Second, 1},
		{"the same peer again", nil, 5 * time.Second, 2, time.Second, 0},
		{"another with that hash, briefly", nil, 7 * time.Second, 3, sameHashDelay, 0},
		{"another with that hash, for longer", nil, 8 * time.Second, 3, sameHashDelay + time.Millisecond, 1},
		{"the first after expiry", nil, cacheLifetime + time.Second, 2, time.Second, 1},
		{"the first after our own change", func() { put(a, 99, 1) }, cacheLifetime + 3*time.Second, 2, time.Second, 1},
	} {
		if step.before != nil {
			step.before()
		}
		if got := rounds(step.at, step.addr, step.stay); got != step.want {
			t.Errorf("%s: %d rounds, want %d", step.name, got, step.want)
		}
	}
}

func TestRoundThatLeftWorkIsNotCached(t *testing.T) {
	a, b := finderOf(10), finderOf(20)
	put(a, 3, 2)
	for _, at := range []time.Duration{0, 5 * time.Second} {
		m := meet(at, 1, a, b, 2)
		m.run(t, 10*time.Millisecond)
		if !m.offered[1][fileID(3)] {
			t.Errorf("nothing was offered in the contact at %s", at)
		}
	}
}

func TestChangeIsAnnouncedWhileBusy(t *testing.T) {
	a, b := finderOf(10), finderOf(20)
	m := meet(0, 1, a, b, 2)
	m.run(t, 10*time.Millisecond)
	m.sessions[0].Busy, m.sessions[1].Busy = true, true
	put(b, 3, 2)
	m.sessions[1].Tell(fileID(3))
	m.run(t, time.Second)
	if !m.offered[0][fileID(3)] || m.filters != 1 {
		t.Errorf("offered %v after %d groups", m.offered[0], m.filters)
	}
}

// meetingWithOffers returns a meeting in which the first device has offered all its files.
func meetingWithOffers(t *testing.T, files int) (m *meeting, receiver *Finder) {
	sender, receiver := new(Finder), finderOf(files)
	for i := range files {
		put(sender, i, 2)
	}
	m = meet(0, 1, sender, receiver, 2)
	m.sessions[0].Busy, m.sessions[1].Busy = true, true
	m.run(t, 3*time.Second)
	if len(m.offered[1]) < files*99/100 {
		t.Fatalf("%d of %d files were offered", len(m.offered[1]), files)
	}
	m.filters = 0
	return m, receiver
}

func TestPausesInALongTransferCauseNoRounds(t *testing.T) {
	m, receiver := meetingWithOffers(t, 4*maxChanges)
	sender := m.sessions[0]
	for i := range 10 {
		put(receiver, i, 2)
		sender.Busy = true
		sender.Append(m.now, wire.NewFrame(nil), m.maxFrame) // The node calls Append whenever it sends a certificate.
		sender.Busy = false
		m.run(t, fetchingPause/2)
	}
	if m.filters > 0 {
		t.Errorf("%d groups were sent while the peer was still fetching files", m.filters)
	}
	m.run(t, fetchingPause)
	if m.filters == 0 {
		t.Error("no round followed when it had stopped")
	}
}

func TestRoundsThatFindMoreAreFurtherApart(t *testing.T) {
	for files, early := range map[int]bool{1000: true, int(2 * busyPause / matchPause): false} {
		m, _ := meetingWithOffers(t, files)
		m.run(t, busyPause)
		if m.filters > 0 != early {
			t.Errorf("%d files: %d groups after one pause", files, m.filters)
		}
		m.run(t, busyPause)
		if m.filters == 0 {
			t.Errorf("%d files: no round after two", files)
		}
	}
}

func TestFiltersKeepToTheAirtimeBudget(t *testing.T) {
	a, b := finderOf(5000), finderOf(5001)
	a.SetCrowd(0, Crowd{Neighbours: 9, Unsettled: 9})
	const seconds = 20
	m, groups := meet(0, 1, a, b, 2), 0
	for i := range seconds * 10 { // a stream of strangers, each with another hash
		put(b, 6000+i, 1)
		m = meet(m.now, 1, a, b, 2)
		m.run(t, 100*time.Millisecond)
		groups += m.filters
	}
	airtime := time.Duration(groups) * (exchangeCost + 2*filterBits/8*byteCost)
	if budget := seconds * time.Second / airtimeDivisor / 10; airtime < budget || airtime > budget+2*airtimeBurst {
		t.Errorf("spent %s, with a budget of %s", airtime, budget)
	}
}

func TestGroupsCoverTheSetOnce(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	anyPrefix := func() uint32 {
		return []uint32{0, 1, 1<<24 - 1, 1 << 24, 1<<32 - 1, random.Uint32(), random.Uint32()}[random.IntN(7)]
	}
	for range 500 {
		var s, reversed Finder
		var ids []certs.FileID
		for i := range random.IntN(20) {
			id := fileID(i)
			binary.BigEndian.PutUint32(id[:], anyPrefix())
			ids = append(ids, id)
			s.Put(Record{File: id}, State{})
		}
		reversed.Put(Record{File: fileID(-1)}, State{1})
		for _, id := range slices.Backward(ids) {
			reversed.Put(Record{File: id}, State{2})
			reversed.Put(Record{File: id}, State{})
		}
		reversed.Delete(fileID(-1))
		if reversed.Summary() != s.Summary() {
			t.Fatal("the summary depends on the set's history")
		}
		start, size := anyPrefix(), 1+random.IntN(5)
		seen := map[certs.FileID]int{}
		for rest := (idRange{start, start - 1}); ; {
			head, count := s.cut(rest, size)
			for it := range s.items(head) {
				seen[it.File]++
				count--
			}
			if count != 0 {
				t.Fatalf("the count of %v is off by %d", head, count)
			}
			if head == rest {
				break
			}
			rest.first = head.last + 1
		}
		for _, id := range ids {
			if seen[id] != 1 {
				t.Fatalf("%s was in %d groups", id, seen[id])
			}
		}
	}
}

func FuzzSession(f *testing.F) {
	first := meet(0, 1, finderOf(3), finderOf(4), 2).sessions[0]
	first.Heard(Beacon{Summary: Summary{Count: 4}})
	f.Add(byte(wire.Filters), first.Append(0, nil, 2304)[wire.MessageHeader:])
	ticket := binary.BigEndian.AppendUint16(nil, uint16(rand.New(rand.NewPCG(1, 0)).Uint32())+1)
	f.Add(byte(wire.Match), append(slices.Clone(ticket), 0xff))
	f.Add(byte(wire.Records), Record{File: fileID(1)}.appendTo(slices.Clone(ticket)))
	f.Add(byte(wire.Reply), Record{File: fileID(1)}.appendTo(append(slices.Clone(ticket), 1)))
	f.Fuzz(func(t *testing.T, kind byte, body []byte) {
		s := meet(0, 1, finderOf(3), finderOf(4), 2).sessions[0]
		s.Heard(Beacon{Summary: Summary{Count: 4}})
		s.Append(0, wire.NewFrame(nil), 2304)
		_ = s.Handle(0, kind, body)
		for now := s.Deadline(); now < time.Second && now != timing.Never; now = max(now+time.Millisecond, s.Deadline()) {
			frame := s.Append(max(now, 0), wire.NewFrame(nil), 2304)
			if len(frame) > wire.SmallFrame {
				t.Fatalf("a frame of %d bytes", len(frame))
			}
		}
	})
}

func FuzzBeacon(f *testing.F) {
	f.Add(Beacon{Summary: Summary{Count: 7}, MaxFrame: 2304, Ask: true}.Append(nil)[wire.MessageHeader:])
	f.Fuzz(func(t *testing.T, body []byte) {
		if b, err := ParseBeacon(body); err == nil {
			if again, err := ParseBeacon(b.Append(nil)[wire.MessageHeader:]); err != nil || again != b {
				t.Errorf("%+v came back as %+v, %v", b, again, err)
			}
		}
	})
}
