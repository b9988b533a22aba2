package address

import (
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"
)

// A simulation is a network of claims. They are divided into groups, and each hears only the claims
// in its own group.
type simulation struct {
	claims []*claim
	group  func(i int) int
	loss   float64
	random *rand.Rand
	now    time.Duration
	sent   int
}

func newSimulation(seed uint64, count int, loss float64) *simulation {
	sim := &simulation{group: func(int) int { return 0 }, loss: loss, random: rand.New(rand.NewPCG(seed, 0))}
	for i := range count {
		sim.claims = append(sim.claims, newClaim([6]byte{2, 0, 0, byte(seed), 1, byte(i)}, netip.Prefix{}, netip.MustParseAddr("192.168.49.77")))
	}
	return sim
}

func (sim *simulation) run(d time.Duration) {
	for end := sim.now + d; sim.now < end; sim.now += 20 * time.Millisecond {
		for i, c := range sim.claims {
			out, isDue := c.nextPacket(sim.now)
			if !isDue {
				continue
			}
			sim.sent++
			for j, other := range sim.claims {
				if heard, ok := parseARP(out.marshal()); ok && sim.group(i) == sim.group(j) && sim.random.Float64() >= sim.loss {
					other.receive(sim.now, heard)
				}
			}
		}
	}
}

func (sim *simulation) countAddresses(t *testing.T) int {
	t.Helper()
	all := map[netip.Prefix]bool{}
	for _, c := range sim.claims {
		if last := c.prefix.Addr().As4()[3]; !c.usableAddress().IsValid() || last < 2 || last == 77 || last == 255 || !subnet.Contains(c.prefix.Addr()) {
			t.Fatalf("%x holds %v of %v", c.mac, c.usableAddress(), c.prefix)
		}
		all[c.usableAddress()] = true
	}
	return len(all)
}

func TestGroupsThatMeetEndWithDistinctAddresses(t *testing.T) {
	for seed := range uint64(10) {
		sim := newSimulation(seed, 120, 0.3)
		sim.group = func(i int) int { return i % 2 }
		sim.run(20 * time.Second)
		if sim.countAddresses(t) == len(sim.claims) {
			t.Fatal("the groups have no address in common")
		}
		sim.group = func(int) int { return 0 }
		sim.run(20 * time.Second)
		if sim.countAddresses(t) != len(sim.claims) {
			t.Errorf("seed %d: %d addresses for %d devices", seed, sim.countAddresses(t), len(sim.claims))
		}
	}
}

func TestConfiguredAddressWinsWhicheverMACIsLower(t *testing.T) {
	for _, first := range []byte{0, 4} {
		sim := newSimulation(1, 1, 0)
		sim.run(time.Second)
		picked := sim.claims[0].usableAddress()
		configured := newClaim([6]byte{first}, picked, netip.Addr{})
		sim.claims = append(sim.claims, configured)
		sim.run(4 * time.Second)
		if sim.countAddresses(t) != 2 || configured.usableAddress() != picked || configured.hasLastingConflict(sim.now) {
			t.Errorf("%v and %v", sim.claims[0].usableAddress(), configured.usableAddress())
		}
	}
}

func TestSameConfiguredAddressWarnsAndSendsFewPackets(t *testing.T) {
	sim, prefix := newSimulation(1, 0, 0), netip.MustParsePrefix("10.0.0.7/24")
	sim.claims = []*claim{newClaim([6]byte{2}, prefix, netip.Addr{}), newClaim([6]byte{4}, prefix, netip.Addr{})}
	sim.run(20 * time.Second)
	if !sim.claims[0].hasLastingConflict(sim.now) || !sim.claims[1].hasLastingConflict(sim.now) || sim.sent > 50 {
		t.Errorf("after %d packets: %+v", sim.sent, sim.claims[0].inConflict)
	}
	sim.claims = sim.claims[:1]
	sim.run(10 * time.Second)
	if sim.claims[0].hasLastingConflict(sim.now) {
		t.Error("the warning remains after the other device has left")
	}
}

func TestNeighbourThatClaimsEveryAddressCausesFewPackets(t *testing.T) {
	c, sent := newClaim([6]byte{2}, netip.Prefix{}, netip.Addr{}), 0
	for now := time.Duration(0); now < time.Minute; now += time.Millisecond {
		out, isDue := c.nextPacket(now)
		if isDue {
			sent++
			c.receive(now, arpPacket{[6]byte{4}, out.target, out.target})
		}
	}
	if sent > 60 || c.usableAddress().IsValid() {
		t.Errorf("%d packets, and it holds %v", sent, c.usableAddress())
	}
}

func FuzzARP(f *testing.F) {
	f.Add(arpPacket{[6]byte{4}, netip.MustParseAddr("192.168.49.9"), netip.MustParseAddr("192.168.49.9")}.marshal())
	f.Fuzz(func(t *testing.T, b []byte) {
		a, ok := parseARP(b)
		if !ok {
			return
		}
		if again, _ := parseARP(a.marshal()); again != a {
			t.Fatalf("%v is read back as %v", a, again)
		}
		c := newClaim([6]byte{2}, netip.Prefix{}, netip.Addr{})
		c.receive(0, a)
		if c.prefix.Addr() == a.sender && a.mac != c.mac {
			t.Fatalf("it goes on with %v", c.prefix)
		}
	})
}
