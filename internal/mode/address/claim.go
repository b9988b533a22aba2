package address

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"time"
)

// The procedure is RFC 5227's, with times that suit a contact of seconds.
const (
	probes     = 3
	probePause = 100 * time.Millisecond
	// Announcements go on for ever, or two groups that meet would not find out.
	announcePause = 2 * time.Second
	defencePause  = 400 * time.Millisecond
	// A quarrel is conflicts that are less than quarrelGap apart.
	quarrelGap = 3 * announcePause
	// Each move in a row waits probePause longer, up to maxBackoff.
	maxBackoff = 2 * time.Second
	// takenLife is how long an address that was heard is not picked.
	takenLife = time.Minute
)

// subnet is where addresses are picked: from .2, as .1 is a bootstrap's or a group owner's.
var subnet = netip.MustParsePrefix("192.168.49.0/24")

// A claim finds an address that nobody else has, and keeps it so. It has no socket or
// clock.
type claim struct {
	mac    [6]byte
	fixed  bool
	avoid  netip.Addr
	random *rand.Rand

	prefix netip.Prefix
	probed int           // all of them once the address is held
	next   time.Duration // of the next packet
	moves  int           // since the last quiet announcement
	taken  [256]time.Duration

	rival                       [6]byte
	quarrelBegan, quarrelLatest time.Duration
	quarrelling                 bool
	defendedAt                  time.Duration
}

// newClaim draws from the MAC address, so a device that keeps that keeps its address.
func newClaim(mac [6]byte, configured netip.Prefix, avoid netip.Addr) *claim {
	seed := rand.NewPCG(uint64(binary.BigEndian.Uint32(mac[2:])), uint64(binary.BigEndian.Uint16(mac[:])))
	c := &claim{mac: mac, fixed: configured.IsValid(), avoid: avoid, random: rand.New(seed), prefix: configured, probed: probes + 1}
	if !c.fixed {
		c.pick(0)
	}
	return c
}

func (c *claim) pick(now time.Duration) {
	address, order := subnet.Addr().As4(), c.random.Perm(253)
	for _, i := range order { // if all seem taken, the last is tried anyway
		address[3] = byte(2 + i)
		if c.taken[address[3]] <= now && netip.AddrFrom4(address) != c.avoid {
			break
		}
	}
	c.prefix, c.probed, c.quarrelling = netip.PrefixFrom(netip.AddrFrom4(address), subnet.Bits()), 0, false
	c.next = now + min(time.Duration(c.moves)*probePause, maxBackoff)
	c.moves++
}

// held returns the address that may be used, if there is one.
func (c *claim) held() netip.Prefix {
	if c.probed <= probes {
		return netip.Prefix{}
	}
	return c.prefix
}

// due returns the packet to broadcast, if it is time for one.
func (c *claim) due(now time.Duration) (arp, bool) {
	if now < c.next {
		return arp{}, false
	}
	if c.probed < probes {
		c.probed, c.next = c.probed+1, now+probePause
		return arp{c.mac, netip.IPv4Unspecified(), c.prefix.Addr()}, true
	}
	if c.probed > probes {
		c.moves = max(c.moves-1, 0)
	}
	c.probed, c.next = probes+1, now+announcePause*3/4+time.Duration(c.random.Int64N(int64(announcePause/2)))
	return arp{c.mac, c.prefix.Addr(), c.prefix.Addr()}, true
}

// hear reports whether the packet shows that another has or wants the same address.
func (c *claim) hear(now time.Duration, a arp) (conflict bool) {
	own, probing := c.prefix.Addr(), !c.held().IsValid()
	if a.mac == c.mac {
		return false
	}
	if subnet.Contains(a.sender) {
		c.taken[a.sender.As4()[3]] = now + takenLife
	}
	switch {
	case probing && (a.sender == own || a.sender.IsUnspecified() && a.target == own):
		c.pick(now)
	case a.sender == own:
		c.quarrel(now, a.mac)
	default:
		return false
	}
	return true
}

// quarrel has the higher MAC address give way at once. The lower defends, but gives way
// too if the other stays, for that one must be configured.
func (c *claim) quarrel(now time.Duration, rival [6]byte) {
	if !c.quarrelling || now-c.quarrelLatest > quarrelGap {
		c.quarrelling, c.quarrelBegan, c.defendedAt = true, now, now-defencePause
	}
	c.rival, c.quarrelLatest = rival, now
	switch {
	case !c.fixed && (bytes.Compare(rival[:], c.mac[:]) < 0 || now-c.quarrelBegan > defencePause):
		c.pick(now)
	case now-c.defendedAt >= defencePause:
		c.defendedAt, c.next = now, now
	}
}

// contested reports whether a rival has stayed longer than one that picks would.
func (c *claim) contested(now time.Duration) bool {
	return c.quarrelling && c.quarrelLatest-c.quarrelBegan > 2*announcePause && now-c.quarrelLatest <= quarrelGap
}
