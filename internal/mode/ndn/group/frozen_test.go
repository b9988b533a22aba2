package group

import (
	"bytes"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"broadside/internal/config"
	"broadside/internal/mode"
	"broadside/internal/mode/ndn/forward"
	"broadside/internal/mode/ndn/packet"
)

// The files in testdata/frozen are the first release's, and are never made anew. Their nonces are 0.

// A loner is a real device that hears only frozen packets, all from the other of two.
type loner struct {
	*Group
	t     *testing.T
	other *forward.Face

	mu   sync.Mutex
	sent [][]byte
}

func newLoner(t *testing.T, i int, cfg config.NDN) *loner {
	l, counters := &loner{t: t}, new(mode.Counters)
	fw := forward.New(counters)
	l.other = fw.Add(&forward.Face{Address: address(1 - i), Send: func(p packet.Packet, _ *forward.Face) { l.send(p) }})
	cfg.ProbeInterval, cfg.DiscoveryInterval, cfg.MaxPeers, cfg.MaxTimeouts = 12*time.Second, 30*time.Second, 5, 5
	l.Group = New(Config{
		NDN: cfg, Address: address(i), ID: 0xabc0 + uint32(i), Forwarder: fw, Counters: counters, Met: func() bool { return false },
		Broadcast: l.send, Connect: func(netip.Addr) (*forward.Face, func()) { return l.other, func() {} },
	})
	app, _ := fw.AddApplication("app")
	for _, prefix := range []packet.Name{packet.Name("").Join("a b"), packet.Name("").Join("broadside", "maps")} {
		fw.AddRoute(forward.Route{Prefix: prefix, Face: app})
	}
	go l.Run(t.Context()) //nolint:errcheck // it has no error to give
	synctest.Wait()
	return l
}

func (l *loner) send(p packet.Packet) {
	if p.Interest != nil {
		i := *p.Interest
		i.Nonce, p.Interest = 0, &i
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.sent = append(l.sent, new(packet.Link).Write(p)[0])
}

func (l *loner) frozen(file string) []byte {
	l.t.Helper()
	frame, err := os.ReadFile("testdata/frozen/" + file)
	if err != nil {
		l.t.Fatal(err)
	}
	return frame
}

func (l *loner) hasSent(file string) {
	l.t.Helper()
	l.mu.Lock()
	defer l.mu.Unlock()
	if old := l.frozen(file); !slices.ContainsFunc(l.sent, func(frame []byte) bool { return bytes.Equal(frame, old) }) {
		l.t.Fatalf("%s is not among %q", file, l.sent)
	}
}

func (l *loner) take(frame []byte) {
	l.t.Helper()
	if !l.TakeHello(frame, l.other.Address) {
		p, err := new(packet.Link).Read(frame)
		if err != nil {
			l.t.Fatal(err)
		}
		l.Forwarder.Receive(l.other, p)
	}
	synctest.Wait()
}

func (l *loner) learned() (text string) {
	for _, r := range l.Forwarder.Routes() {
		if r.Via != nil {
			text += fmt.Sprintf("%s %x ", r.Prefix, r.Via)
		}
	}
	return text
}

// meet has the second device join the first, and probe it.
func meet(t *testing.T, cfg config.NDN) (owner, member *loner) {
	form := map[bool]string{true: "-multi-hop"}[cfg.MultiHop]
	owner, member = newLoner(t, 0, cfg), newLoner(t, 1, cfg)
	time.Sleep(tick * 3 / 2)
	member.hasSent("hello-alone" + form)
	owner.take(owner.frozen("hello-alone" + form))
	time.Sleep(time.Second)
	owner.hasSent("hello-owner" + form)
	member.take(member.frozen("hello-owner" + form))
	time.Sleep(time.Second / 2)
	member.hasSent("hello-member" + form)
	member.hasSent("probe")
	return owner, member
}

func TestFrozenElectionProbeAndReplies(t *testing.T) {
	for reply, c := range map[string]struct {
		config.NDN
		routes string
	}{
		"reply-text":      {config.NDN{Count: "text"}, "/a%20b [0] /broadside/maps [0] "},
		"reply-binary":    {config.NDN{Count: "binary"}, "/a%20b [0] /broadside/maps [0] "},
		"reply-multi-hop": {config.NDN{Count: "text", MultiHop: true}, "/a%20b [abc0] /broadside/maps [abc0] "},
	} {
		synctest.Test(t, func(t *testing.T) {
			owner, member := meet(t, c.NDN)
			owner.take(owner.frozen("probe"))
			owner.hasSent(reply)
			member.take(member.frozen(reply))
			time.Sleep(tick)
			if s := member.State(); s.Owner != address(0) || !slices.Equal(owner.State().Peers, []netip.Addr{address(1)}) || member.learned() != c.routes {
				t.Errorf("%s: %+v and %+v, with %q", reply, owner.State(), s, member.learned())
			}
		})
	}
}

func TestFrozenHellos(t *testing.T) {
	for file, want := range map[string]hello{
		"hello-alone":           {owner: address(1), room: 5, ask: true},
		"hello-owner":           {owner: address(0), degree: 1, room: 5, ask: true},
		"hello-member":          {owner: address(0), degree: 1, room: 4},
		"hello-alone-multi-hop": {owner: address(1), room: 5, ask: true, multiHop: true},
		"hello-owner-of-two":    {owner: address(0), degree: 4, members: 2, room: 3},
	} {
		made := packet.Interest{Name: want.name()}
		old := (&loner{t: t}).frozen(file)
		p, err := new(packet.Link).Read(old)
		if err != nil {
			t.Fatal(err)
		}
		if got, _ := parseHello(p.Interest.Name); got != want || !bytes.Equal(made.Marshal(), old) {
			t.Errorf("%s is read as %+v, and sent as %x", file, got, made.Marshal())
		}
	}
}

func TestLaterHelloAndReplyAreCountedAndChangeNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, member := meet(t, config.NDN{})
		probe := probeName(address(0), address(1))
		member.take(packet.Data{Name: probe, Content: []byte("1\n/a\nlater\n/b")}.Seal().Marshal())
		time.Sleep(time.Second) // for the second probe
		member.take(packet.Data{Name: probe, Content: []byte("later\n/c")}.Seal().Marshal())
		// In version 1 this would say that the owner has joined another.
		resigned := hello{owner: address(5)}.name()
		member.take(packet.NewInterest(helloPrefix.WithNumber(packet.Version, 2)+resigned[len(helloV1):], 0).Marshal())
		time.Sleep(2 * tick)
		if n := member.Counters.Snapshot(); n["dropped_version"] != 1 || n["malformed"] != 1 || member.State().Owner != address(0) || member.learned() != "/a [0] " {
			t.Errorf("%v, %+v, %q", n, member.State(), member.learned())
		}
	})
}

func TestHelloMayGainBytesFlagsAndComponents(t *testing.T) {
	got, ok := parseHello(helloV1.Join("\xc0\xa8\x31\x01\x04\x02\x03\xfdlater", "later"))
	if !ok || got != (hello{owner: address(0), degree: 4, members: 2, room: 3, multiHop: true}) {
		t.Errorf("%+v", got)
	}
}
