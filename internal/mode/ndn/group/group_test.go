package group

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"broadside/internal/config"
	"broadside/internal/mode"
	"broadside/internal/mode/ndn/forward"
	"broadside/internal/mode/ndn/packet"
)

// A network is a set of devices with real forwarders, in virtual time. Device i offers the prefix
// /d<i>.
type network struct {
	t       *testing.T
	cfg     config.NDN
	mu      sync.Mutex
	devices []*device
	inRange func(a, b int) bool
	loss    float64
	random  *rand.Rand
}

type device struct {
	*Group
	app   *forward.Face
	stop  func()
	mu    sync.Mutex
	faces map[int]*forward.Face
	queue chan func()
}

func allInRange(_, _ int) bool { return true }
func chain(a, b int) bool      { return a-b == 1 || b-a == 1 }

func address(i int) netip.Addr { return netip.AddrFrom4([4]byte{192, 168, 49, byte(i + 1)}) }

func simulate(t *testing.T, count int, inRange func(a, b int) bool, change func(*network), script func(*network)) {
	synctest.Test(t, func(t *testing.T) {
		n := &network{t: t, inRange: inRange, random: rand.New(rand.NewPCG(1, 0))}
		n.cfg = config.NDN{ProbeInterval: 12 * time.Second, DiscoveryInterval: 30 * time.Second, MaxPeers: 5, MaxTimeouts: 5}
		if change != nil {
			change(n)
		}
		for range count {
			n.add()
		}
		script(n)
	})
}

func (n *network) transmit(from, to int, deliver func(*device)) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if from != to && to < len(n.devices) && n.inRange(from, to) && n.random.Float64() >= n.loss {
		select {
		case n.devices[to].queue <- func() { deliver(n.device(to)) }:
		default:
		}
	}
}

func (n *network) device(i int) *device {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.devices[i]
}

func (n *network) face(from, to int) *forward.Face {
	d := n.device(from)
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.faces[to] == nil {
		d.faces[to] = d.Forwarder.Add(&forward.Face{Address: address(to), Send: func(p packet.Packet, _ *forward.Face) {
			n.transmit(from, to, func(far *device) { far.Forwarder.Receive(n.face(to, from), p) })
		}})
	}
	return d.faces[to]
}

func (n *network) add() {
	n.mu.Lock()
	defer n.mu.Unlock()
	i := len(n.devices)
	counters := new(mode.Counters)
	d := &device{faces: map[int]*forward.Face{}, queue: make(chan func(), 1000)}
	d.Group = New(Config{
		NDN: n.cfg, Address: address(i), ID: uint32(i + 1), Forwarder: forward.New(counters), Counters: counters, HasNewNeighbour: func() bool { return false },
		Broadcast: func(p packet.Packet) {
			for to := range 20 {
				n.transmit(i, to, func(far *device) { far.HandleHello(p.Interest.Marshal(), address(i)) })
			}
		},
		Connect: func(peer netip.Addr) (*forward.Face, func()) {
			to := int(peer.As4()[3]) - 1
			return n.face(i, to), func() {
				d.mu.Lock()
				defer d.mu.Unlock()
				delete(d.faces, to)
			}
		},
	})
	d.app, _ = d.Forwarder.AddApplication("app")
	d.Forwarder.AddRoute(forward.Route{Prefix: packet.Name("").Join(fmt.Sprint("d", i)), Face: d.app})
	ctx, stop := context.WithCancel(n.t.Context())
	d.stop = stop
	n.devices = append(n.devices, d)
	go d.Run(ctx) //nolint:errcheck // it never returns an error
	go func() {
		for ctx.Err() == nil {
			select {
			case deliver := <-d.queue:
				deliver()
			case <-ctx.Done():
			}
		}
	}()
}

// view returns the number of a device's owner, a colon, and the numbers of the devices whose
// prefixes it has routes to.
func (n *network) view(i int) string {
	var known []string
	for _, route := range n.device(i).Forwarder.Routes() {
		if route.Via != nil {
			known = append(known, strings.TrimPrefix(route.Prefix.String(), "/d"))
		}
	}
	return fmt.Sprint(n.device(i).State().Owner.As4()[3]-1, ":", strings.Join(slices.Compact(known), ""))
}

// expect waits, and then checks the view of each device. A "-" stands for a device whose view does
// not matter.
func (n *network) expect(after time.Duration, views string) {
	n.t.Helper()
	time.Sleep(after)
	synctest.Wait()
	got := strings.Fields(views)
	for i := range got {
		if got[i] != "-" {
			got[i] = n.view(i)
		}
	}
	if strings.Join(got, " ") != views {
		n.t.Fatalf("got %q, want %q", strings.Join(got, " "), views)
	}
}

func TestGroupFormsAtOnceAndOutlivesItsOwner(t *testing.T) {
	simulate(t, 3, allInRange, nil, func(n *network) {
		n.expect(2*time.Second, "0:12 0:02 0:01")
		n.add()
		n.expect(2*time.Second, "0:123 0:023 0:013 0:012")
		n.device(0).stop()
		n.expect(4*12*time.Second, "- 0:023 0:013 0:012")
		// The member that is last to forget the owner hears the most devices for a moment, so any
		// member may win.
		time.Sleep(38 * time.Second)
		newOwner := n.view(1)[:1]
		if newOwner == "0" {
			t.Fatal("the owner that has gone is still followed")
		}
		n.expect(0, fmt.Sprintf("- %s:23 %[1]s:13 %[1]s:12", newOwner))
	})
}

func TestPeerIsDroppedAtTheFifthTimeoutAndRoutesAreReplaced(t *testing.T) {
	simulate(t, 3, allInRange, nil, func(n *network) {
		n.expect(30*time.Second, "0:12 0:02 0:01")
		n.device(1).Forwarder.Remove(n.device(1).app)
		n.expect(24*time.Second, "0:2 0:02 0:0")
		probes := n.device(0).Counters.Snapshot()["probes"]
		n.device(2).stop()
		for len(n.device(0).State().Peers) == 2 {
			time.Sleep(tick)
		}
		if sent := n.device(0).Counters.Snapshot()["probes"] - probes; sent != 2*5 || n.device(0).Forwarder.Sizes().Faces != 3 {
			t.Errorf("after %d probes: %+v", sent, n.device(0).Forwarder.Sizes())
		}
		n.expect(12*time.Second, "0: 0:0 -")
	})
}

func TestOwnerIsTheOneThatHearsTheOthers(t *testing.T) {
	simulate(t, 2, chain, nil, func(n *network) {
		n.expect(2*time.Second, "0:1 0:0")
		n.add()
		n.expect(3*time.Second, "1:12 1:02 1:01")
	})
}

func TestTwoGroupsThatMeetMerge(t *testing.T) {
	simulate(t, 4, func(a, b int) bool { return a/2 == b/2 }, nil, func(n *network) {
		n.expect(2*time.Second, "0:1 0:0 2:3 2:2")
		n.mu.Lock()
		n.inRange = allInRange
		n.mu.Unlock()
		n.expect(45*time.Second, "0:123 0:023 0:013 0:012")
	})
}

func TestCrowdSettlesWithAtMostFivePeersEach(t *testing.T) {
	for _, loss := range []float64{0, 0.1} {
		simulate(t, 16, allInRange, func(n *network) { n.loss = loss }, func(n *network) {
			time.Sleep(2 * time.Minute)
			owners := map[netip.Addr]int{}
			for i := range n.devices {
				s := n.device(i).State()
				owners[s.Owner]++
				if len(s.Peers) > 5 || s.Role == "member" && (len(s.Peers) != 1 || !slices.Contains(n.device(int(s.Owner.As4()[3])-1).State().Peers, address(i))) {
					t.Errorf("loss %g, device %d: %+v", loss, i, s)
				}
			}
			if len(owners) > 4 {
				t.Errorf("loss %g: %v", loss, owners)
			}
		})
	}
}

func TestGivenOwnerIsKept(t *testing.T) {
	simulate(t, 2, allInRange, func(n *network) { n.cfg.Owner = address(2) }, func(n *network) {
		n.expect(2*time.Minute, "2: 2:")
		n.add()
		n.expect(25*time.Second, "2:12 2:02 2:01")
	})
}

func TestPrefixesCrossGroupsOnlyWithMultiHop(t *testing.T) {
	simulate(t, 6, chain, nil, func(n *network) {
		time.Sleep(3 * time.Minute)
		if strings.Contains(n.view(0), "5") || len(n.view(0)) < 3 {
			t.Error(n.view(0))
		}
	})
	ring := func(a, b int) bool { return chain(a, b) || a+b == 5 && a*b == 0 }
	for _, inRange := range []func(a, b int) bool{chain, ring} {
		simulate(t, 6, inRange, func(n *network) { n.cfg.MultiHop = true }, func(n *network) {
			time.Sleep(3 * time.Minute)
			if !strings.HasSuffix(n.view(0), ":12345") || !strings.HasSuffix(n.view(5), ":01234") {
				t.Errorf("%s and %s", n.view(0), n.view(5))
			}
			// If there were a routing loop, the prefix would remain after it is removed here.
			n.device(3).Forwarder.Remove(n.device(3).app)
			time.Sleep(6 * 12 * time.Second)
			for i := range 6 {
				if _, known, _ := strings.Cut(n.view(i), ":"); strings.Contains(known, "3") {
					t.Errorf("device %d has %s", i, n.view(i))
				}
			}
		})
	}
}

// NFD has no route for a hello that it overhears, so it sends the hello back in a Nack.
func TestNackedHelloIsNoNeighbour(t *testing.T) {
	simulate(t, 1, allInRange, nil, func(n *network) {
		own := packet.NewInterest(hello{owner: address(0), freeSlots: 5}.name(), 0)
		n.device(0).HandleHello(new(packet.Link).Write(packet.Packet{Interest: own, Nack: packet.NoRoute})[0], address(7))
		time.Sleep(2 * time.Second)
		if len(n.device(0).State().Peers) > 0 {
			t.Errorf("%+v", n.device(0).State())
		}
	})
}

func TestReplyForms(t *testing.T) {
	offers := []offer{{packet.Name("").Join("a"), []uint32{1}}, {packet.Name("").Join("b c"), []uint32{1, 255}}}
	for want, got := range map[string][]byte{
		"2\n/a\n/b%20c": marshalReply(offers, false, false), "\x00\x00\x00\x02/a\n/b%20c\n": marshalReply(offers, true, false),
		"2\n/a\n/b%20c\nvia\n00000001\n00000001 000000ff": marshalReply(offers, false, true),
	} {
		if string(got) != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
	for _, reply := range []string{"2\n/a\n/b%20c", "\x00\x00\x00\x02/a\n/b%20c\n", "/a\r\n/localhost/nfd\r\n/b c\r\n", "2\n/a\n/b%20c\n/a-later-section"} {
		if got, ok := parseReply([]byte(reply)); !ok || len(got) != 2 || got[1].prefix != offers[1].prefix {
			t.Errorf("%q gives %v", reply, got)
		}
	}
}

func FuzzMessages(f *testing.F) {
	f.Add([]byte("1\n/a\nvia\n00000001 00000002"))
	f.Add([]byte(hello{owner: address(1), degree: 2, wantsReply: true}.name()))
	f.Add([]byte(probeName(address(1), address(2))))
	f.Fuzz(func(t *testing.T, b []byte) {
		offers, _ := parseReply(b)
		reply := marshalReply(offers, false, false)
		if again, ok := parseReply(reply); !ok || len(reply) > maxReply || len(again) > len(offers) || len(again) > 0 && again[0].prefix != offers[0].prefix {
			t.Fatalf("%v comes back as %v", offers, again)
		}
		name, _ := packet.ParseName(b)
		parseProbe(name)
		if h, ok := parseHello(name); ok {
			if again, _ := parseHello(h.name()); again != h {
				t.Fatalf("%+v comes back as %+v", h, again)
			}
		}
	})
}
