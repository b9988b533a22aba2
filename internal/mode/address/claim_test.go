package address

import (
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"
)

// A road has claims in groups, which hear only their own.
type road struct {
	claims []*claim
	group  func(i int) int
	loss   float64
	random *rand.Rand
	now    time.Duration
	sent   int
}

func newRoad(seed uint64, count int, loss float64) *road {
	r := &road{group: func(int) int { return 0 }, loss: loss, random: rand.New(rand.NewPCG(seed, 0))}
	for i := range count {
		r.claims = append(r.claims, newClaim([6]byte{2, 0, 0, byte(seed), 1, byte(i)}, netip.Prefix{}, netip.MustParseAddr("192.168.49.77")))
	}
	return r
}

func (r *road) run(d time.Duration) {
	for end := r.now + d; r.now < end; r.now += 20 * time.Millisecond {
		for i, c := range r.claims {
			out, due := c.due(r.now)
			if !due {
				continue
			}
			r.sent++
			for j, other := range r.claims {
				if heard, ok := parseARP(out.marshal()); ok && r.group(i) == r.group(j) && r.random.Float64() >= r.loss {
					other.hear(r.now, heard)
				}
			}
		}
	}
}

func (r *road) distinct(t *testing.T) int {
	t.Helper()
	all := map[netip.Prefix]bool{}
	for _, c := range r.claims {
		if last := c.prefix.Addr().As4()[3]; !c.held().IsValid() || last < 2 || last == 77 || last == 255 || !subnet.Contains(c.prefix.Addr()) {
			t.Fatalf("%x holds %v of %v", c.mac, c.held(), c.prefix)
		}
		all[c.held()] = true
	}
	return len(all)
}

func TestGroupsThatMeetEndWithDistinctAddresses(t *testing.T) {
	for seed := range uint64(10) {
		r := newRoad(seed, 120, 0.3)
		r.group = func(i int) int { return i % 2 }
		r.run(20 * time.Second)
		if r.distinct(t) == len(r.claims) {
			t.Fatal("the groups have no address in common")
		}
		r.group = func(int) int { return 0 }
		r.run(20 * time.Second)
		if r.distinct(t) != len(r.claims) {
			t.Errorf("seed %d: %d addresses for %d devices", seed, r.distinct(t), len(r.claims))
		}
	}
}

func TestConfiguredAddressWinsWhicheverMACIsLower(t *testing.T) {
	for _, first := range []byte{0, 4} {
		r := newRoad(1, 1, 0)
		r.run(time.Second)
		picked := r.claims[0].held()
		fixed := newClaim([6]byte{first}, picked, netip.Addr{})
		r.claims = append(r.claims, fixed)
		r.run(4 * time.Second)
		if r.distinct(t) != 2 || fixed.held() != picked || fixed.contested(r.now) {
			t.Errorf("%v and %v", r.claims[0].held(), fixed.held())
		}
	}
}

func TestTwoConfiguredAlikeSaySoAndDoNotShout(t *testing.T) {
	r, prefix := newRoad(1, 0, 0), netip.MustParsePrefix("10.0.0.7/24")
	r.claims = []*claim{newClaim([6]byte{2}, prefix, netip.Addr{}), newClaim([6]byte{4}, prefix, netip.Addr{})}
	r.run(20 * time.Second)
	if !r.claims[0].contested(r.now) || !r.claims[1].contested(r.now) || r.sent > 50 {
		t.Errorf("after %d packets: %+v", r.sent, r.claims[0].quarrelling)
	}
	r.claims = r.claims[:1]
	r.run(10 * time.Second)
	if r.claims[0].contested(r.now) {
		t.Error("the warning outlasts the rival")
	}
}

func TestNeighbourThatClaimsEverythingDrawsFewPackets(t *testing.T) {
	c, sent := newClaim([6]byte{2}, netip.Prefix{}, netip.Addr{}), 0
	for now := time.Duration(0); now < time.Minute; now += time.Millisecond {
		if out, due := c.due(now); due {
			sent++
			c.hear(now, arp{[6]byte{4}, out.target, out.target})
		}
	}
	if sent > 60 || c.held().IsValid() {
		t.Errorf("%d packets, and it holds %v", sent, c.held())
	}
}

func FuzzARP(f *testing.F) {
	f.Add(arp{[6]byte{4}, netip.MustParseAddr("192.168.49.9"), netip.MustParseAddr("192.168.49.9")}.marshal())
	f.Fuzz(func(t *testing.T, b []byte) {
		a, ok := parseARP(b)
		if !ok {
			return
		}
		if again, _ := parseARP(a.marshal()); again != a {
			t.Fatalf("%v is read back as %v", a, again)
		}
		c := newClaim([6]byte{2}, netip.Prefix{}, netip.Addr{})
		c.hear(0, a)
		if c.prefix.Addr() == a.sender && a.mac != c.mac {
			t.Fatalf("it goes on with %v", c.prefix)
		}
	})
}
