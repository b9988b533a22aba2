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

// A road is devices with real forwarders, in virtual time. Device i offers /d<i>.
type road struct {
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

func all(_, _ int) bool   { return true }
func chain(a, b int) bool { return a-b == 1 || b-a == 1 }

func address(i int) netip.Addr { return netip.AddrFrom4([4]byte{192, 168, 49, byte(i + 1)}) }

func drive(t *testing.T, count int, inRange func(a, b int) bool, change func(*road), script func(*road)) {
	synctest.Test(t, func(t *testing.T) {
		r := &road{t: t, inRange: inRange, random: rand.New(rand.NewPCG(1, 0))}
		r.cfg = config.NDN{ProbeInterval: 12 * time.Second, DiscoveryInterval: 30 * time.Second, MaxPeers: 5, MaxTimeouts: 5}
		if change != nil {
			change(r)
		}
		for range count {
			r.add()
		}
		script(r)
	})
}

func (r *road) carry(from, to int, deliver func(*device)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if from != to && to < len(r.devices) && r.inRange(from, to) && r.random.Float64() >= r.loss {
		select {
		case r.devices[to].queue <- func() { deliver(r.device(to)) }:
		default:
		}
	}
}

func (r *road) device(i int) *device {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.devices[i]
}

func (r *road) face(from, to int) *forward.Face {
	d := r.device(from)
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.faces[to] == nil {
		d.faces[to] = d.Forwarder.Add(&forward.Face{Address: address(to), Send: func(p packet.Packet, _ *forward.Face) {
			r.carry(from, to, func(far *device) { far.Forwarder.Receive(r.face(to, from), p) })
		}})
	}
	return d.faces[to]
}

func (r *road) add() {
	r.mu.Lock()
	defer r.mu.Unlock()
	i, counters, d := len(r.devices), new(mode.Counters), &device{faces: map[int]*forward.Face{}, queue: make(chan func(), 1000)}
	d.Group = New(Config{
		NDN: r.cfg, Address: address(i), ID: uint32(i + 1), Forwarder: forward.New(counters), Counters: counters, Met: func() bool { return false },
		Broadcast: func(p packet.Packet) {
			for to := range 20 {
				r.carry(i, to, func(far *device) { far.TakeHello(p.Interest.Marshal(), address(i)) })
			}
		},
		Connect: func(peer netip.Addr) (*forward.Face, func()) {
			to := int(peer.As4()[3]) - 1
			return r.face(i, to), func() {
				d.mu.Lock()
				defer d.mu.Unlock()
				delete(d.faces, to)
			}
		},
	})
	d.app, _ = d.Forwarder.AddApplication("app")
	d.Forwarder.AddRoute(forward.Route{Prefix: packet.Name("").Join(fmt.Sprint("d", i)), Face: d.app})
	ctx, stop := context.WithCancel(r.t.Context())
	d.stop, r.devices = stop, append(r.devices, d)
	go d.Run(ctx) //nolint:errcheck // it has no error to give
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

// view gives a device's owner, and then the devices whose prefixes it has a route to.
func (r *road) view(i int) string {
	var known []string
	for _, route := range r.device(i).Forwarder.Routes() {
		if route.Via != nil {
			known = append(known, strings.TrimPrefix(route.Prefix.String(), "/d"))
		}
	}
	return fmt.Sprint(r.device(i).State().Owner.As4()[3]-1, ":", strings.Join(slices.Compact(known), ""))
}

// expect takes each device's view, or "-" for one that does not matter.
func (r *road) expect(after time.Duration, views string) {
	r.t.Helper()
	time.Sleep(after)
	synctest.Wait()
	got := strings.Fields(views)
	for i := range got {
		if got[i] != "-" {
			got[i] = r.view(i)
		}
	}
	if strings.Join(got, " ") != views {
		r.t.Fatalf("got %q, want %q", strings.Join(got, " "), views)
	}
}

func TestGroupFormsAtOnceAndOutlivesItsOwner(t *testing.T) {
	drive(t, 3, all, nil, func(r *road) {
		r.expect(2*time.Second, "0:12 0:02 0:01")
		r.add()
		r.expect(2*time.Second, "0:123 0:023 0:013 0:012")
		r.device(0).stop()
		r.expect(4*12*time.Second, "- 0:023 0:013 0:012")
		// Whoever gives the owner up last hears the most for a moment, and may win.
		time.Sleep(38 * time.Second)
		heir := r.view(1)[:1]
		if heir == "0" {
			t.Fatal("the owner that has gone is still followed")
		}
		r.expect(0, fmt.Sprintf("- %s:23 %[1]s:13 %[1]s:12", heir))
	})
}

func TestPeerIsDroppedAtTheFifthTimeoutAndRoutesAreReplaced(t *testing.T) {
	drive(t, 3, all, nil, func(r *road) {
		r.expect(30*time.Second, "0:12 0:02 0:01")
		r.device(1).Forwarder.Remove(r.device(1).app)
		r.expect(24*time.Second, "0:2 0:02 0:0")
		probes := r.device(0).Counters.Snapshot()["probes"]
		for r.device(2).stop(); len(r.device(0).State().Peers) == 2; {
			time.Sleep(tick)
		}
		if sent := r.device(0).Counters.Snapshot()["probes"] - probes; sent != 2*5 || r.device(0).Forwarder.Sizes().Faces != 3 {
			t.Errorf("after %d probes: %+v", sent, r.device(0).Forwarder.Sizes())
		}
		r.expect(12*time.Second, "0: 0:0 -")
	})
}

func TestOwnerIsTheOneThatHearsTheOthers(t *testing.T) {
	drive(t, 2, chain, nil, func(r *road) {
		r.expect(2*time.Second, "0:1 0:0")
		r.add()
		r.expect(3*time.Second, "1:12 1:02 1:01")
	})
}

func TestTwoGroupsThatMeetMerge(t *testing.T) {
	drive(t, 4, func(a, b int) bool { return a/2 == b/2 }, nil, func(r *road) {
		r.expect(2*time.Second, "0:1 0:0 2:3 2:2")
		r.mu.Lock()
		r.inRange = all
		r.mu.Unlock()
		r.expect(45*time.Second, "0:123 0:023 0:013 0:012")
	})
}

func TestCrowdSettlesWithAtMostFivePeersEach(t *testing.T) {
	for _, loss := range []float64{0, 0.1} {
		drive(t, 16, all, func(r *road) { r.loss = loss }, func(r *road) {
			time.Sleep(2 * time.Minute)
			owners := map[netip.Addr]int{}
			for i := range r.devices {
				s := r.device(i).State()
				owners[s.Owner]++
				if len(s.Peers) > 5 || s.Role == "member" && (len(s.Peers) != 1 || !slices.Contains(r.device(int(s.Owner.As4()[3])-1).State().Peers, address(i))) {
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
	drive(t, 2, all, func(r *road) { r.cfg.Owner = address(2) }, func(r *road) {
		r.expect(2*time.Minute, "2: 2:")
		r.add()
		r.expect(25*time.Second, "2:12 2:02 2:01")
	})
}

func TestPrefixesCrossGroupsOnlyWithMultiHop(t *testing.T) {
	drive(t, 6, chain, nil, func(r *road) {
		time.Sleep(3 * time.Minute)
		if strings.Contains(r.view(0), "5") || len(r.view(0)) < 3 {
			t.Error(r.view(0))
		}
	})
	ring := func(a, b int) bool { return chain(a, b) || a+b == 5 && a*b == 0 }
	for _, inRange := range []func(a, b int) bool{chain, ring} {
		drive(t, 6, inRange, func(r *road) { r.cfg.MultiHop = true }, func(r *road) {
			time.Sleep(3 * time.Minute)
			if !strings.HasSuffix(r.view(0), ":12345") || !strings.HasSuffix(r.view(5), ":01234") {
				t.Errorf("%s and %s", r.view(0), r.view(5))
			}
			// A loop would keep a prefix alive.
			r.device(3).Forwarder.Remove(r.device(3).app)
			time.Sleep(6 * 12 * time.Second)
			for i := range 6 {
				if _, known, _ := strings.Cut(r.view(i), ":"); strings.Contains(known, "3") {
					t.Errorf("device %d has %s", i, r.view(i))
				}
			}
		})
	}
}

// NFD has no route for a hello that it overhears, and sends it back in a Nack.
func TestNackedHelloIsNoNeighbour(t *testing.T) {
	drive(t, 1, all, nil, func(r *road) {
		own := packet.NewInterest(hello{owner: address(0), room: 5}.name(), 0)
		r.device(0).TakeHello(new(packet.Link).Write(packet.Packet{Interest: own, Nack: packet.NoRoute})[0], address(7))
		time.Sleep(2 * time.Second)
		if len(r.device(0).State().Peers) > 0 {
			t.Errorf("%+v", r.device(0).State())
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
	f.Add([]byte(hello{owner: address(1), degree: 2, ask: true}.name()))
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
