package address

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"time"
)

// The procedure is that of RFC 5227, with shorter times that suit contacts of a few seconds.
const (
	probes        = 3
	probeInterval = 100 * time.Millisecond
	// Announcements never stop. Otherwise two groups of devices that meet would not notice that
	// they use the same addresses.
	announceInterval = 2 * time.Second
	defenceInterval  = 400 * time.Millisecond
	// Conflicting packets that are less than conflictGap apart belong to the same conflict.
	conflictGap = 3 * announceInterval
	// Each change of address in a row waits one probeInterval longer, up to maxBackoff.
	maxBackoff = 2 * time.Second
	// takenDuration is how long an address is avoided after another device was heard using it.
	takenDuration = time.Minute
)

// subnet is where addresses are picked, starting at .2. The address .1 is left for an ERRA
// bootstrap or a group owner.
var subnet = netip.MustParsePrefix("192.168.49.0/24")

// A claim finds an address that no other device has, and resolves later conflicts over it. It has
// no socket or clock.
type claim struct {
	mac        [6]byte
	configured bool
	avoid      netip.Addr
	random     *rand.Rand

	prefix     netip.Prefix
	probed     int                // the number of probes sent; probes+1 once the address may be used
	next       time.Duration      // when the next packet is due
	changes    int                // recent changes of address; each repeated announcement subtracts one
	takenUntil [256]time.Duration // indexed by the last byte of the address

	competitor                    [6]byte
	conflictBegan, conflictLatest time.Duration
	inConflict                    bool
	defendedAt                    time.Duration
}

// newClaim seeds its random choices with the MAC address, so a device with the same MAC address
// picks the same IP address again.
func newClaim(mac [6]byte, configured netip.Prefix, avoid netip.Addr) *claim {
	seed := rand.NewPCG(uint64(binary.BigEndian.Uint32(mac[2:])), uint64(binary.BigEndian.Uint16(mac[:])))
	c := &claim{mac: mac, configured: configured.IsValid(), avoid: avoid, random: rand.New(seed), prefix: configured, probed: probes + 1}
	if !c.configured {
		c.pick(0)
	}
	return c
}

func (c *claim) pick(now time.Duration) {
	address, order := subnet.Addr().As4(), c.random.Perm(253)
	for _, i := range order { // if all addresses seem taken, the last one is tried anyway
		address[3] = byte(2 + i)
		if c.takenUntil[address[3]] <= now && netip.AddrFrom4(address) != c.avoid {
			break
		}
	}
	c.prefix = netip.PrefixFrom(netip.AddrFrom4(address), subnet.Bits())
	c.probed = 0
	c.inConflict = false
	c.next = now + min(time.Duration(c.changes)*probeInterval, maxBackoff)
	c.changes++
}

// usableAddress returns the address once probing has finished, and zero before that.
func (c *claim) usableAddress() netip.Prefix {
	if c.probed <= probes {
		return netip.Prefix{}
	}
	return c.prefix
}

// nextPacket returns the packet to broadcast, if it is time for one.
func (c *claim) nextPacket(now time.Duration) (arpPacket, bool) {
	if now < c.next {
		return arpPacket{}, false
	}
	if c.probed < probes {
		c.probed++
		c.next = now + probeInterval
		return arpPacket{c.mac, netip.IPv4Unspecified(), c.prefix.Addr()}, true
	}
	if c.probed > probes {
		c.changes = max(c.changes-1, 0)
	}
	c.probed = probes + 1
	c.next = now + announceInterval*3/4 + time.Duration(c.random.Int64N(int64(announceInterval/2)))
	return arpPacket{c.mac, c.prefix.Addr(), c.prefix.Addr()}, true
}

// receive handles an ARP packet, and reports whether it shows that another device has or wants the
// same address.
func (c *claim) receive(now time.Duration, a arpPacket) (conflict bool) {
	own, probing := c.prefix.Addr(), !c.usableAddress().IsValid()
	if a.mac == c.mac {
		return false
	}
	if subnet.Contains(a.sender) {
		c.takenUntil[a.sender.As4()[3]] = now + takenDuration
	}
	switch {
	case probing && (a.sender == own || a.sender.IsUnspecified() && a.target == own):
		c.pick(now)
	case a.sender == own:
		c.resolveConflict(now, a.mac)
	default:
		return false
	}
	return true
}

// resolveConflict handles another device that uses this device's address. The one with the higher
// MAC address picks a new address at once. The other defends the address, but it too picks a new
// one if the conflict continues, because its competitor's address must then be configured. A
// configured address is never given up.
func (c *claim) resolveConflict(now time.Duration, competitor [6]byte) {
	if !c.inConflict || now-c.conflictLatest > conflictGap {
		c.inConflict = true
		c.conflictBegan = now
		c.defendedAt = now - defenceInterval
	}
	c.competitor = competitor
	c.conflictLatest = now
	switch {
	case !c.configured && (bytes.Compare(competitor[:], c.mac[:]) < 0 || now-c.conflictBegan > defenceInterval):
		c.pick(now)
	case now-c.defendedAt >= defenceInterval:
		c.defendedAt, c.next = now, now
	}
}

// hasLastingConflict reports whether another device has kept using the address for longer than a
// device that picks its own address would.
func (c *claim) hasLastingConflict(now time.Duration) bool {
	return c.inConflict && c.conflictLatest-c.conflictBegan > 2*announceInterval && now-c.conflictLatest <= conflictGap
}
