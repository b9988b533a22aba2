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

// The files in testdata/frozen were made by the first release. Never regenerate them. Their nonces
// are 0.

// A replayDevice is one of two real devices. It receives only frozen packets, which appear to come
// from the other device.
type replayDevice struct {
	*Group
	t     *testing.T
	other *forward.Face

	mu   sync.Mutex
	sent [][]byte
}

func newReplayDevice(t *testing.T, i int, cfg config.NDN) *replayDevice {
	d, counters := &replayDevice{t: t}, new(mode.Counters)
	fw := forward.New(counters)
	d.other = fw.Add(&forward.Face{Address: address(1 - i), Send: func(p packet.Packet, _ *forward.Face) { d.send(p) }})
	cfg.ProbeInterval = 12 * time.Second
	cfg.DiscoveryInterval = 30 * time.Second
	cfg.MaxPeers = 5
	cfg.MaxTimeouts = 5
	d.Group = New(Config{
		NDN: cfg, Address: address(i), ID: 0xabc0 + uint32(i), Forwarder: fw, Counters: counters, HasNewNeighbour: func() bool { return false },
		Broadcast: d.send, Connect: func(netip.Addr) (*forward.Face, func()) { return d.other, func() {} },
	})
	app, _ := fw.AddApplication("app")
	for _, prefix := range []packet.Name{packet.Name("").Join("a b"), packet.Name("").Join("broadside", "maps")} {
		fw.AddRoute(forward.Route{Prefix: prefix, Face: app})
	}
	go d.Run(t.Context()) //nolint:errcheck // it never returns an error
	synctest.Wait()
	return d
}

func (d *replayDevice) send(p packet.Packet) {
	if p.Interest != nil {
		i := *p.Interest
		i.Nonce = 0
		p.Interest = &i
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.sent = append(d.sent, new(packet.Link).Write(p)[0])
}

func (d *replayDevice) frozen(file string) []byte {
	d.t.Helper()
	frame, err := os.ReadFile("testdata/frozen/" + file)
	if err != nil {
		d.t.Fatal(err)
	}
	return frame
}

func (d *replayDevice) expectSent(file string) {
	d.t.Helper()
	d.mu.Lock()
	defer d.mu.Unlock()
	if old := d.frozen(file); !slices.ContainsFunc(d.sent, func(frame []byte) bool { return bytes.Equal(frame, old) }) {
		d.t.Fatalf("%s is not among %q", file, d.sent)
	}
}

func (d *replayDevice) receive(frame []byte) {
	d.t.Helper()
	isHello := d.HandleHello(frame, d.other.Address)
	if !isHello {
		p, err := new(packet.Link).Read(frame)
		if err != nil {
			d.t.Fatal(err)
		}
		d.Forwarder.Receive(d.other, p)
	}
	synctest.Wait()
}

func (d *replayDevice) learned() (text string) {
	for _, r := range d.Forwarder.Routes() {
		if r.Via != nil {
			text += fmt.Sprintf("%s %x ", r.Prefix, r.Via)
		}
	}
	return text
}

// formGroup makes the second device join the first, and probe it.
func formGroup(t *testing.T, cfg config.NDN) (owner, member *replayDevice) {
	suffix := map[bool]string{true: "-multi-hop"}[cfg.MultiHop]
	owner, member = newReplayDevice(t, 0, cfg), newReplayDevice(t, 1, cfg)
	time.Sleep(tick * 3 / 2)
	member.expectSent("hello-alone" + suffix)
	owner.receive(owner.frozen("hello-alone" + suffix))
	time.Sleep(time.Second)
	owner.expectSent("hello-owner" + suffix)
	member.receive(member.frozen("hello-owner" + suffix))
	time.Sleep(time.Second / 2)
	member.expectSent("hello-member" + suffix)
	member.expectSent("probe")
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
			owner, member := formGroup(t, c.NDN)
			owner.receive(owner.frozen("probe"))
			owner.expectSent(reply)
			member.receive(member.frozen(reply))
			time.Sleep(tick)
			if s := member.State(); s.Owner != address(0) || !slices.Equal(owner.State().Peers, []netip.Addr{address(1)}) || member.learned() != c.routes {
				t.Errorf("%s: %+v and %+v, with %q", reply, owner.State(), s, member.learned())
			}
		})
	}
}

func TestFrozenHellos(t *testing.T) {
	for file, want := range map[string]hello{
		"hello-alone":           {owner: address(1), freeSlots: 5, wantsReply: true},
		"hello-owner":           {owner: address(0), degree: 1, freeSlots: 5, wantsReply: true},
		"hello-member":          {owner: address(0), degree: 1, freeSlots: 4},
		"hello-alone-multi-hop": {owner: address(1), freeSlots: 5, wantsReply: true, multiHop: true},
		"hello-owner-of-two":    {owner: address(0), degree: 4, members: 2, freeSlots: 3},
	} {
		made := packet.Interest{Name: want.name()}
		old := (&replayDevice{t: t}).frozen(file)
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
		_, member := formGroup(t, config.NDN{})
		probe := probeName(address(0), address(1))
		member.receive(packet.Data{Name: probe, Content: []byte("1\n/a\nlater\n/b")}.Seal().Marshal())
		time.Sleep(time.Second) // wait for the second probe
		member.receive(packet.Data{Name: probe, Content: []byte("later\n/c")}.Seal().Marshal())
		// In version 1, this hello would say that the owner has joined another group.
		joinedOther := hello{owner: address(5)}.name()
		member.receive(packet.NewInterest(helloPrefix.WithNumber(packet.Version, 2)+joinedOther[len(helloV1):], 0).Marshal())
		time.Sleep(2 * tick)
		if n := member.Counters.Snapshot(); n["dropped_version"] != 1 || n["malformed"] != 1 || member.State().Owner != address(0) || member.learned() != "/a [0] " {
			t.Errorf("%v, %+v, %q", n, member.State(), member.learned())
		}
	})
}

func TestHelloMayGainBytesFlagsAndComponents(t *testing.T) {
	got, ok := parseHello(helloV1.Join("\xc0\xa8\x31\x01\x04\x02\x03\xfdlater", "later"))
	if !ok || got != (hello{owner: address(0), degree: 4, members: 2, freeSlots: 3, multiHop: true}) {
		t.Errorf("%+v", got)
	}
}
