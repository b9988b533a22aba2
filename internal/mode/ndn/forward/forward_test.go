package forward

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"broadside/internal/mode"
	"broadside/internal/mode/ndn/packet"
	"broadside/internal/test/must"
)

// A scenario is a forwarder whose faces have names. A face with a name in capitals is local.
type scenario struct {
	*Forwarder
	t     *testing.T
	named map[string]*Face
	sent  []string
}

func runScenario(t *testing.T, script func(*scenario)) {
	synctest.Test(t, func(t *testing.T) {
		script(&scenario{Forwarder: New(new(mode.Counters)), t: t, named: map[string]*Face{}})
	})
}

func name(uri string) packet.Name {
	return must.Get(packet.ParseURI(uri))
}

func (s *scenario) face(label string) *Face {
	if s.named[label] == nil {
		s.named[label] = s.Add(&Face{Local: label == strings.ToUpper(label), Send: func(p packet.Packet, _ *Face) {
			what := "interest"
			if p.Data != nil {
				what = "data"
			} else if p.Nack != 0 {
				what = strings.TrimPrefix(p.Nack.Error(), "Nack: ")
			}
			s.sent = append(s.sent, label+" "+what+string(p.Token))
		}})
	}
	return s.named[label]
}

func (s *scenario) route(prefix string, faces ...string) {
	for cost, label := range faces {
		s.AddRoute(Route{Prefix: name(prefix), Face: s.face(label), Cost: uint64(cost)})
	}
}

// receive gives the forwarder a packet, and checks what it sends as a result.
func (s *scenario) receive(from string, p packet.Packet, want string) {
	s.t.Helper()
	s.sent = nil
	s.Receive(s.face(from), p)
	if strings.Join(s.sent, ", ") != want {
		s.t.Fatalf("it sent %q, want %q", s.sent, want)
	}
}

func interest(uri string, nonce uint32, changes ...func(*packet.Packet)) packet.Packet {
	p := packet.Packet{Interest: &packet.Interest{Name: name(uri), Nonce: nonce, Lifetime: time.Second}}
	for _, change := range changes {
		change(&p)
	}
	return p
}

func fresh(p *packet.Packet)      { p.Interest.MustBeFresh = true }
func prefix(p *packet.Packet)     { p.Interest.CanBePrefix = true }
func token(p *packet.Packet)      { p.Token = []byte("+token") }
func noRoute(p *packet.Packet)    { p.Nack = packet.NoRoute }
func congestion(p *packet.Packet) { p.Nack = packet.Congestion }
func data(uri string) packet.Packet {
	return packet.Packet{Data: packet.Data{Name: name(uri), Freshness: 2 * time.Second}.Seal()}
}

func TestLongestPrefixWins(t *testing.T) {
	runScenario(t, func(s *scenario) {
		s.route("/a", "short")
		s.route("/a/b", "long")
		s.receive("x", interest("/a/b/c", 1), "long interest")
		s.receive("x", interest("/a/bc", 2), "short interest")
		s.receive("x", interest("/b", 3, token), "x no route+token")
		s.receive("long", interest("/a/b/d", 4), "long no route")
		s.AddRoute(Route{Prefix: name("/a"), Face: s.face("FILES"), First: true})
		s.receive("x", interest("/a/b/e", 5), "FILES interest")
		s.receive("FILES", interest("/a/b/e", 5, noRoute), "long interest")
	})
}

func TestAggregationRetransmissionAndLoops(t *testing.T) {
	runScenario(t, func(s *scenario) {
		s.route("/a", "up")
		s.receive("x", interest("/a", 1, token), "up interest")
		s.receive("y", interest("/a", 2), "")
		s.receive("z", interest("/a", 1), "z duplicate")
		s.receive("x", interest("/a", 3, token), "")
		time.Sleep(suppressionInterval)
		s.receive("y", interest("/a", 4), "up interest")
		s.receive("z", data("/a"), "")
		s.receive("up", data("/a/b"), "")
		s.receive("up", data("/a"), "x data+token, y data")
		s.receive("up", data("/a"), "")
		s.receive("z", interest("/a", 4), "z duplicate")
	})
}

func lifetime(d time.Duration) func(*packet.Packet) {
	return func(p *packet.Packet) { p.Interest.Lifetime = d }
}

func TestInterestThatOutlastsThePendingOneIsForwarded(t *testing.T) {
	runScenario(t, func(s *scenario) {
		s.route("/a", "up")
		s.receive("x", interest("/a", 1), "up interest")
		time.Sleep(200 * time.Millisecond)
		s.receive("y", interest("/a", 2), "")
		s.receive("z", interest("/a", 3, lifetime(4*time.Second)), "up interest")
		time.Sleep(3 * time.Second)
		s.receive("up", data("/a"), "z data")
	})
}

func TestNextHopIsSentAnInterestThatStillWaits(t *testing.T) {
	runScenario(t, func(s *scenario) {
		s.route("/a", "first", "second")
		s.receive("x", interest("/a", 1), "first interest")
		s.receive("y", interest("/a", 2, lifetime(time.Millisecond)), "")
		time.Sleep(2 * time.Millisecond)
		s.receive("first", interest("/a", 1, noRoute), "second interest")
		s.receive("second", interest("/a", 1, noRoute), "x no route")
	})
}

func TestDataAnswersByNameAndByDigestAtOnce(t *testing.T) {
	runScenario(t, func(s *scenario) {
		s.route("/a", "up")
		s.receive("x", interest("/a", 1), "up interest")
		s.receive("y", interest(data("/a").Data.FullName().String(), 2), "up interest")
		s.receive("up", data("/a"), "x data, y data")
	})
}

func TestCachePolicyKeepsDataOutOfTheStore(t *testing.T) {
	runScenario(t, func(s *scenario) {
		const lpPacket, noCache, fragment = 100, "\xfd\x03\x34\x05\xfd\x03\x35\x01\x01", 80
		p, err := new(packet.Link).Read(packet.Append(nil, lpPacket, packet.Append([]byte(noCache), fragment, data("/a").Data.Marshal())))
		if err != nil {
			s.t.Fatal(err)
		}
		s.route("/a", "APP")
		s.receive("x", interest("/a", 1), "APP interest")
		s.receive("APP", p, "x data")
		s.receive("x", interest("/a", 2), "APP interest")
	})
}

func TestNacksTryEachHopAndReturnTheLeastSevereReason(t *testing.T) {
	runScenario(t, func(s *scenario) {
		s.route("/a", "first", "second", "third")
		s.receive("x", interest("/a", 1), "first interest")
		s.receive("first", interest("/a", 9, noRoute), "")
		s.receive("first", interest("/a", 1, congestion), "second interest")
		s.Remove(s.face("second"))
		s.receive("third", interest("/a", 1, noRoute), "x congestion")
		if s.Sizes().Pending != 0 || len(s.Routes()) != 2 {
			t.Errorf("%+v, %+v", s.Sizes(), s.Routes())
		}
	})
}

func TestTwoThatAskEachOtherAreNotLeftWaiting(t *testing.T) {
	runScenario(t, func(s *scenario) {
		s.route("/a", "peer")
		s.receive("APP", interest("/a", 1), "peer interest")
		s.receive("peer", interest("/a", 2), "peer no route")
		s.receive("peer", interest("/a", 1, noRoute), "APP no route")
	})
}

func TestContentStoreHonoursFreshness(t *testing.T) {
	runScenario(t, func(s *scenario) {
		s.route("/a", "up")
		s.receive("x", interest("/a", 1, prefix), "up interest")
		s.receive("up", data("/a/v=1"), "x data")
		s.receive("y", interest("/a", 2, prefix, fresh, token), "y data+token")
		s.receive("y", interest(data("/a/v=1").Data.FullName().String(), 3), "y data")
		s.receive("y", interest("/a", 4), "up interest")
		time.Sleep(2 * time.Second)
		s.receive("y", interest("/a/v=1", 5), "y data")
		s.receive("y", interest("/a/v=1", 6, fresh), "up interest")
		time.Sleep(maxCacheTime)
		s.receive("up", data("/a/v=1"), "")
		s.receive("y", interest(data("/a/v=1").Data.FullName().String(), 7), "up interest")
		s.receive("up", data("/a/v=1"), "y data")
	})
}

func TestScopeAndHopLimit(t *testing.T) {
	hops := func(n byte) func(*packet.Packet) { return func(p *packet.Packet) { p.Interest.HopLimit = []byte{n} } }
	runScenario(t, func(s *scenario) {
		s.route("/", "far", "APP")
		s.receive("x", interest("/localhost/a", 1), "")
		s.receive("X", interest("/localhost/a", 2), "APP interest")
		s.receive("x", interest("/localhop/a", 3), "APP interest")
		s.receive("X", interest("/localhop/b", 4), "far interest")
		s.receive("far", data("/localhop/b"), "X data")
		s.receive("x", interest("/localhop/b", 5), "APP interest")
		s.receive("x", interest("/c", 6, hops(0)), "")
		s.receive("x", interest("/d", 7, hops(1)), "APP interest")
		s.receive("x", interest("/e", 8, hops(2)), "far interest")
	})
}

func TestTablesAreBounded(t *testing.T) {
	runScenario(t, func(s *scenario) {
		s.route("/", "up")
		for n := range uint32(30_000) {
			s.Receive(s.face("flood"), interest(fmt.Sprint("/never/", n), n))
			s.Receive(s.face("x"), interest(fmt.Sprint("/a/", n), n))
			s.Receive(s.face("up"), data(fmt.Sprint("/a/", n)))
			s.AddRoute(Route{Prefix: name(fmt.Sprint("/r/", n)), Face: s.face("flood"), Expires: time.Now()})
		}
		s.receive("flood", interest("/b", 1), "flood congestion")
		s.receive("x", interest("/b", 2), "up interest")
		if sizes := s.Sizes(); sizes.Pending > 1500 || s.store.size > maxCacheBytes || sizes.Cached < 1000 || len(s.pit.deadNonces) > maxDeadNonces || len(s.Routes()) != maxRoutes+1 {
			t.Errorf("%+v", sizes)
		}
		time.Sleep(2 * time.Second)
		s.Expire()
		if s.Sizes().Pending != 0 || s.pit.pitBytes != 0 || len(s.Routes()) != 1 {
			t.Errorf("%+v is left", s.Sizes())
		}
	})
}

func TestNeighbourCannotPlantDataBeforeALocalProducer(t *testing.T) {
	runScenario(t, func(s *scenario) {
		s.face("liar").Address = netip.MustParseAddr("192.168.49.9")
		s.route("/a", "FILES", "liar")
		s.receive("x", interest("/a", 1, prefix), "FILES interest")
		s.receive("FILES", interest("/a", 1, prefix, noRoute), "liar interest")
		s.receive("liar", data("/a/held"), "x data")
		s.receive("y", interest("/a/held", 2), "FILES interest")
	})
}
